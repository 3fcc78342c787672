"""Maximum likelihood for semi-Markov models."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Self

from phfit._errors import DataError, ModelError
from phfit._limits import MAX_FITTED_STATES, whole_number
from phfit._text import listed
from phfit._types import Label, Seed
from phfit.data.likelihood_terms import Terms, terms_shared
from phfit.data.observations import Observations
from phfit.data.stay_rows import RESET
from phfit.fitters.base import cloned
from phfit.fitters.paths import PathFitter
from phfit.models.family import Family
from phfit.multistate.process import Move
from phfit.optimize.search import Candidates, Control, Optimum, Search
from phfit.parametric.maximum import maximise
from phfit.parametric.result import FitResult
from phfit.semi_markov.search import SemiMarkovSearch, best_fit
from phfit.semi_markov.structure import Structure, chain, edge_list, kinds_by_edge, structure_of
from phfit.stays.result import own_name
from phfit.terms.covariates import Covariates


class SemiMarkovFitter(PathFitter):
    """Fit a semi-Markov model with hidden states to times and causes, or to observed paths.

    Parameters
    ----------
    n_states : int
        The states S1, S2, ... of the default graph: a chain, from each of whose states every cause
        can be reached. One state is one law for each cause: the mixture model.
    transitions : list of (source, target), optional
        Any other graph, loops included; it replaces ``n_states``. The targets that nothing leaves
        must be the data's causes.
    sojourn : str or dict
        "weibull", "lognormal", "gamma", "exponential", or "discrete_weibull" for whole-number
        times. A dict gives one by edge or by source state, and "weibull" to the rest.
    sojourn_by : {"transition", "state"}
        Whether a sojourn depends on the next state too, or on the current one alone.
    cure : bool
        Let a share of the units never fail. It is then in ``cure_fraction_`` and the summary, and
        ``model_`` is a `CureModel`.
    initial : state, list or dict, optional
        Where the process starts: in one state, in some states with estimated probabilities, or by
        a known law. By default in the states that no edge enters, or in any if there are none.
    fixed : dict, optional
        Parameters to hold, named as in ``summary``: ``{"shape[S1->S2]": 1.0}``.
    max_shape : float, optional
        The bound on a Weibull shape, on the root of a gamma shape, and on 1 / a lognormal's sigma.
        By default a hidden sojourn that keeps narrowing is held at 5, unless it is really regular,
        when it may go on to 50; without hidden states the bound is 500.
    n_starts, max_iter, tol, random_state, n_jobs, progress
        As for `CoxianFitter`. The default search, which is the same for every seed, has 24 starts
        if states are hidden, and makes many more climbs from next to the best maxima. More
        starts add random searches to it, and so never give a lower maximum.

    Attributes
    ----------
    model_ : SemiMarkov or DiscreteSemiMarkov
        The other attributes are those of `CoxianFitter`.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.SemiMarkovFitter(n_states=1).fit(phfit.datasets.load_vhf())
    >>> fit.summary["estimate"].filter(like="shape").round(2).tolist()
    [1.13, 1.27]
    """

    _file_name = "SemiMarkovFitter"
    _order_setting = "n_states"

    def __init__(
        self,
        n_states: int = 2,
        transitions: Sequence[tuple[Label, Label]] | None = None,
        sojourn: str | Mapping[Label, str] = "weibull",
        sojourn_by: str = "transition",
        *,
        cure: bool = False,
        initial: object = None,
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
        self.cure = cure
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
        bound = self.max_shape
        if bound is not None and not (isinstance(bound, Real) and 1 < float(bound) < math.inf):
            raise ModelError(f"max_shape must be a finite number above 1; got {bound!r}.")

    def _structure(self, causes: tuple[Label, ...]) -> Structure:
        graph = self.transitions
        edges = chain(self.n_states, causes) if graph is None else edge_list(graph)
        return structure_of(edges, causes, self.sojourn, self.sojourn_by == "state", self.initial)

    def _varying_setting(self) -> str | None:
        return self._order_setting if self.transitions is None else None

    def _title(self, family: Family) -> str:
        return self._structure(family.causes).title

    def _candidates(
        self, structure: Structure, fixed: Mapping[str, float], terms: Terms, control: Control
    ) -> Candidates:
        search = SemiMarkovSearch(terms, control, self.max_shape)
        return search.candidates(structure, tuple(fixed.items()), control.n_starts)

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        return self._candidates(self._structure(causes), self.fixed or {}, terms, control)

    def _optimum(
        self,
        data: Observations,
        covariates: Covariates | None,
        control: Control,
        smaller: Optimum | None,
    ) -> Optimum:
        def extended(search: Search, control: Control, floor: Optimum | None) -> Optimum:
            return maximise(search, data, covariates, control, self.cure, floor)

        structure, fixed = self._structure(data.causes), tuple((self.fixed or {}).items())
        with terms_shared(data):
            return best_fit(structure, fixed, self.max_shape, control, extended, smaller)

    def _check_moves(self, moves: list[Move], clock: str) -> None:
        if clock != RESET:
            raise ModelError(
                "A semi-Markov model resets its clock at every move. For one that runs on, use "
                "AutoFitter or IndependentRisksFitter."
            )
        if self.transitions is not None and (odd := set(moves) ^ set(edge_list(self.transitions))):
            raise DataError(f"The moves in the data and in transitions differ by {listed(odd)}.")
        if unused := set(self.fixed or ()).difference(*(self._held_in(s) for s, _ in moves)):
            raise ModelError(
                f"{listed(unused)} cannot be held fixed. Name a parameter by its move or state, as "
                f"in 'shape[{moves[0][0]}->{moves[0][1]}]'."
            )

    def _held_in(self, state: Label) -> dict[str, float]:
        held = (self.fixed or {}).items()
        return {k: v for k, v in held if f"[{state}->" in str(k) or f"[{state}]" in str(k)}

    def _for_state(self, state: Label, moves: list[Move]) -> Self:
        kinds = dict(zip(moves, kinds_by_edge(self.sojourn, moves), strict=True))
        name = own_name(state, targets := [target for source, target in moves if source == state])
        sojourn = {(name, target): kinds[state, target] for target in targets}
        fixed = {k.replace(f"[{state}", f"[{name}"): v for k, v in self._held_in(state).items()}
        own = {"transitions": list(sojourn), "sojourn": sojourn, "fixed": fixed or None}
        return cloned(self, initial={name: 1.0}, **own)

    def _paths_title(self, fits: Sequence[FitResult]) -> str:
        return "Semi-Markov"
