"""Maximum likelihood for semi-Markov models."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from phfit._errors import DataError, ModelError, warn
from phfit._limits import MAX_DISCRETE_FIT, MAX_FITTED_STATES, whole_number
from phfit._text import listed
from phfit._types import Label, Seed
from phfit.data.observations import Layout, Observations
from phfit.data.terms import Terms
from phfit.estimators.parametric import ParametricFitter
from phfit.estimators.paths import fit_sojourns
from phfit.families.structure import Structure, chain, edge_list, kinds_by_edge, structure_of
from phfit.optimize.search import Candidates, Control, Optimum
from phfit.optimize.semi_markov_search import SemiMarkovSearch

_LAW_NAMES = {"weibull": "Weibull", "discrete_weibull": "discrete Weibull"}


class SemiMarkovFitter(ParametricFitter):
    """Fit a semi-Markov model with hidden states to times and causes, or to observed paths.

    Parameters
    ----------
    n_states : int
        The states S1, S2, ... of the default graph: a chain, from each of whose states every cause
        can be reached. One state is one law for each cause, in closed form.
    transitions : list of (source, target), optional
        Any other graph, loops included; it replaces ``n_states``. The targets that nothing leaves
        must be the data's causes.
    sojourn : str or dict
        "weibull", "lognormal", "gamma", "exponential", or "discrete_weibull" for whole-number
        times. A dict gives one by edge or by source state, and "weibull" to the rest.
    sojourn_by : {"transition", "state"}
        Whether a sojourn depends on the next state too, or on the current one alone.
    initial : state, list or dict, optional
        Where the process starts: in one state, in some states with estimated probabilities, or by
        a known law. By default in the states that no edge enters, or in any if there are none.
    fixed : dict, optional
        Parameters to hold, named as in ``summary``: ``{"shape[S1->S2]": 1.0}``.
    max_shape : float, optional
        The bound on a Weibull shape, on the root of a gamma shape, and on 1 / a lognormal's sigma.
        By default 10, or 500 without hidden states.
    n_starts, max_iter, tol, random_state, n_jobs, progress
        As for `CoxianFitter`. The next smaller models and the fitted Coxian are always among the
        starts.

    Attributes
    ----------
    model_ : SemiMarkov or DiscreteSemiMarkov
        The other attributes are those of `CoxianFitter`.
    """

    _order_setting = "n_states"

    def __init__(
        self,
        n_states: int = 2,
        transitions: Sequence[tuple[Label, Label]] | None = None,
        sojourn: str | Mapping[Any, str] = "weibull",
        sojourn_by: str = "transition",
        *,
        initial: Any = None,
        fixed: Mapping[str, float] | None = None,
        max_shape: float | None = None,
        n_starts: int | None = None,
        max_iter: int = 2000,
        tol: float = 1e-6,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.n_states = n_states
        self.transitions = transitions
        self.sojourn = sojourn
        self.sojourn_by = sojourn_by
        self.initial = initial
        self.fixed = fixed
        self.max_shape = max_shape
        super().__init__(n_starts, max_iter, tol, random_state, n_jobs, progress)

    def _check_settings(self) -> None:
        super()._check_settings()
        whole_number(self.n_states, "n_states", most=MAX_FITTED_STATES)
        if self.transitions is not None:
            edge_list(self.transitions)
        kinds = self.sojourn.values() if isinstance(self.sojourn, Mapping) else [self.sojourn]
        for kind in kinds:
            kinds_by_edge(kind, [(0, 1)])
        if self.sojourn_by not in ("transition", "state"):
            raise ModelError(
                f"sojourn_by must be 'transition' or 'state'; got {self.sojourn_by!r}."
            )
        if self.fixed is not None and not isinstance(self.fixed, Mapping):
            raise ModelError('fixed must be a dict such as {"shape[S1->S2]": 1.0}.')
        bound: Any = self.max_shape
        if bound is not None and not (isinstance(bound, Real) and 1 < float(bound) < math.inf):
            raise ModelError(f"max_shape must be a finite number above 1; got {bound!r}.")

    def _structure(self, causes: tuple[Label, ...]) -> Structure:
        default = self.transitions is None
        edges = chain(self.n_states, causes) if default else edge_list(self.transitions)
        return structure_of(edges, causes, self.sojourn, self.sojourn_by == "state", self.initial)

    def _laws(self, kinds: Sequence[str]) -> str:
        return " and ".join(_LAW_NAMES.get(kind, kind) for kind in dict.fromkeys(kinds))

    def _title(self, optimum: Optimum) -> str:
        structure = self._structure(optimum.family.causes)
        count = len(structure.states)
        by_state = " by state" * structure.by_state
        laws = self._laws(structure.sojourns)
        return f"Semi-Markov {laws}{by_state}, {count} state{'s' * (count > 1)}"

    def _estimate(
        self, data: Observations, covariates: Any, control: Control, smaller: Any = None
    ) -> Optimum:
        if self._structure(data.causes).is_discrete and covariates is not None:
            raise ModelError(
                "Covariates stretch time, which whole numbers do not allow. Use "
                'sojourn="weibull" with resolution=1.'
            )
        return super()._estimate(data, covariates, control, smaller)

    def _candidates(
        self, structure: Structure, fixed: Any, terms: Terms, control: Control
    ) -> Candidates:
        if structure.is_discrete:
            times = np.append(terms.time, terms.lower)
            remedy = 'Otherwise use sojourn="weibull", with resolution= if times are rounded.'
            if (broken := times % 1 != 0).any():
                raise DataError(
                    "discrete_weibull needs whole-number times; found "
                    f"{listed(times[broken], 3)}. {remedy}"
                )
            if times.max() > MAX_DISCRETE_FIT:
                raise DataError(
                    f"discrete_weibull has a limit of {MAX_DISCRETE_FIT:,} on times. {remedy}"
                )
        return SemiMarkovSearch(terms, control, self.max_shape).candidates(
            structure, tuple(fixed.items())
        )

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        return self._candidates(self._structure(causes), self.fixed or {}, terms, control)

    def fit_paths(
        self,
        df: Any,
        duration_col: Label = "time",
        event_col: Label = "cause",
        *,
        from_col: Label = "from_state",
        id_col: Label = None,
        censored: Any = None,
        weights_col: Label = None,
        resolution: float | None = None,
        time_unit: str = "days",
    ) -> Self:
        """Fit observed paths, in which no state is hidden and none need absorb.

        The graph is that of the moves seen, and ``n_states`` is not used. If ``transitions`` is
        set, the moves must be those. The likelihood is conditional on each path's first state.

        Parameters
        ----------
        df : DataFrame
            A row for each sojourn.
        duration_col, event_col, from_col : str
            The sojourn's length, the next state or the censoring label, and the state.
        id_col : str, optional
            Tells the paths apart; by default "id", if there is one. The model's initial law is
            that of each path's first row. Without ids, a new path begins wherever a row does not
            continue the one before.
        censored, weights_col, resolution, time_unit
            As for `fit`. The default labels are read as censored unless they are states.

        Returns
        -------
        self
            With ``model_``, ``summary``, the likelihood figures and the predictions.
        """
        control = self._control()

        def fit_state(structure: Structure, fixed: dict[str, float], terms: Terms) -> Optimum:
            return self._finish(
                self._candidates(structure, fixed, terms, control), terms, control, None
            )

        layout = Layout(
            duration_col,
            event_col,
            censored,
            weights_col=weights_col,
            resolution=resolution,
            time_unit=time_unit,
        )
        self._result, doubts = fit_sojourns(
            df, layout, from_col, id_col, self.get_params(), fit_state
        )
        for message in doubts:
            warn(message)
        return self
