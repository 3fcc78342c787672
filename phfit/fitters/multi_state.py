"""The fitter for states that are seen at visits."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._limits import MAX_FITTED_PHASES, whole_number
from phfit._text import listed
from phfit._types import Array, Label, Seed
from phfit.data.options import DataOptions
from phfit.fitters.likelihood import LikelihoodFitter
from phfit.fitters.states import StateFitter, limits_table
from phfit.inference.bands import checked_level, percentile_limits
from phfit.inference.bootstrap import BootstrapInterval
from phfit.panel.chain import Chain
from phfit.panel.data import Formulas, Layout, read_panel
from phfit.panel.likelihood import Likelihood, refuse_impossible_steps
from phfit.panel.result import PanelResult, fit_panel, observed
from phfit.panel.structure import Graph
from phfit.phase_type.model import PhaseType

Phases = int | Literal["auto"]
Setting = TypeVar("Setting")


class MultiStateFitter(LikelihoodFitter, StateFitter):
    """Fit moves between states that are seen only at visits, which is called panel data.

    Each move has a constant rate, and no starting values are needed. What a unit did between two
    visits is not known, and the likelihood sums over all that it could have done.

    Parameters
    ----------
    transitions : list of (source, target)
        The moves that a unit can make at once, by the states' labels. A unit that is seen in 1 and
        next in 3 may have passed through 2, so list (1, 3) only if it can skip 2.
    exact_states : list, optional
        States whose every entry has a row at its exact time, such as death.
    n_phases : int, "auto" or dict
        Give each state that can be left, or each in the dict, a Coxian stay of so many phases, so
        that its rates change with the time spent in it. "auto" adds phases, up to 4 in a state,
        while BIC falls. A unit is in the first phase on entry, and at its first visit too.
    misread : list of (true, read), optional
        The mistakes that a visit can make, whose chances are fitted. A first visit counts as true.
    n_starts : int, optional
        Starts for the final model. By default there are more when they disagree.
    max_iter : int
        The most iterations from one start.
    tol : float
        The gain in log-likelihood below which a climb has converged.
    random_state : int, numpy.random.Generator or None
        Seeds the starts. It is fixed by default, so a rerun gives the same answer.
    n_jobs, progress : optional
        The workers and the bar for a bootstrap, as for `CoxianFitter`.

    Attributes
    ----------
    states_, causes_ : list
        All states, sorted, and the absorbing ones.
    n_phases_ : dict
    model_ : PhaseType
        The time and place of absorption; with covariates, for a unit at their means.
    log_likelihood_ : float
        It is conditional on each unit's first row.

    Examples
    --------
    >>> import phfit
    >>> moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    >>> fit = phfit.MultiStateFitter(moves, exact_states=[4]).fit(phfit.datasets.load_cav())
    >>> round(-2 * fit.log_likelihood_, 3)
    3968.798
    >>> fit.predict_state_probabilities([10], start=1).round(3)
    state      1      2      3      4
    time
    10.0   0.309  0.098  0.088  0.505
    """

    _file_name = "MultiStateFitter"
    _holds = ("panel",)

    def __init__(
        self,
        transitions: Iterable[tuple[Label, Label]],
        *,
        exact_states: Iterable[Label] | Label = None,
        n_phases: Phases | Mapping[Label, Phases] = 1,
        misread: Iterable[tuple[Label, Label]] | None = None,
        n_starts: int | None = None,
        max_iter: int = 2000,
        tol: float = 1e-8,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.transitions = _kept(transitions)
        self.exact_states = _kept(exact_states)
        self.misread = _kept(misread)
        self.n_phases = n_phases
        super().__init__(n_starts, max_iter, tol, random_state, n_jobs, progress)

    def _check_settings(self) -> None:
        super()._check_settings()
        self._phases(self._graph())

    def _graph(self) -> Graph:
        return Graph.of(self.transitions, self.exact_states, self.misread)

    def _phases(self, graph: Graph) -> dict[int, int | None]:
        """By state, the number of phases, or None where it is to be chosen."""
        if isinstance(self.n_phases, Mapping):
            given = {graph.code(state, "n_phases"): n for state, n in self.n_phases.items()}
        else:
            given = dict.fromkeys(np.flatnonzero(~graph.is_absorbing).tolist(), self.n_phases)
        phases = {
            state: None if isinstance(n, str) and n == "auto" else whole_number(n, "n_phases")
            for state, n in sorted(given.items())
        }
        if ends := [graph.states[s] for s, n in phases.items() if graph.is_absorbing[s] and n != 1]:
            raise ModelError(
                f"n_phases names {listed(ends)}, which is never left, so has no phases."
            )
        if len(graph.states) + sum((n or 1) - 1 for n in phases.values()) > MAX_FITTED_PHASES:
            raise ModelError(f"n_phases adds up to more than the limit of {MAX_FITTED_PHASES}.")
        return phases

    def fit(
        self,
        df: object,
        time_col: object = "time",
        state_col: object = "state",
        *,
        id_col: object = "id",
        hazard_formula: Formulas = None,
        shared_effects: bool = False,
        censored: object = None,
        confirmed_col: Label = None,
        weights_col: object = None,
        cluster_col: object = None,
        robust: bool = False,
        time_unit: str = "days",
    ) -> Self:
        """Fit the rates by maximum likelihood.

        Parameters
        ----------
        df : DataFrame
            A row for each visit, a unit's first included, in any order. It is never changed.
        time_col, state_col, id_col : str or array_like
            Each visit's time or date (as text, like 2020-04-03), the state found, and the unit.
        hazard_formula : str or dict, optional
            Covariates that multiply every move's rate, such as "age + sex", or those of some
            moves, such as ``{(1, 2): "age"}``. A value holds from its visit to the next.
        shared_effects : bool
            One effect for all the moves that have the same formula, rather than one for each.
        censored : label, list or dict, optional
            The label of a unit that was alive in an unknown state, as at the end of a study. A
            dict says which states each label may be, such as ``{99: [1, 2]}``.
        confirmed_col : str, optional
            With ``misread``, a column that is 1 where the state is known to be right.
        weights_col, cluster_col, robust, time_unit
            As for `CoxianFitter.fit`. A weight or a cluster is that of a whole unit.

        Returns
        -------
        self

        Raises
        ------
        DataError
            If some unit's visits are impossible or incomplete. The message names the units.
        """
        control, graph = self._control(), self._graph()
        options = DataOptions(
            time_col, state_col, id_col=id_col, shared_effects=shared_effects, robust=robust,
            weights_col=weights_col, cluster_col=cluster_col, time_unit=time_unit,
        )  # fmt: skip
        panel = read_panel(df, Layout(options, censored, confirmed_col), graph, hazard_formula)
        refuse_impossible_steps(graph, panel)
        data = observed(panel, graph.states)
        for note in data.notes:
            warn(note, DataWarning)
        self._take(fit_panel(panel, data, graph, self._phases(graph), control))
        for message in self._fitted.warnings[len(data.notes) :]:
            warn(message)
        return self

    @property
    def _panel(self) -> PanelResult:
        assert isinstance(self._fitted, PanelResult)
        return self._fitted

    @property
    def n_phases_(self) -> dict[Label, int]:
        """The number of phases in each state that can be left."""
        pairs = zip(self.states_, self._panel.chain.structure.phases, strict=True)
        return {state: count for state, count in pairs if state not in self.causes_}

    @property
    def model_(self) -> PhaseType:
        """The time and place of absorption; with covariates, for a unit at their means."""
        return self._panel.model

    def model_for(self, x: object = None, start: Label = None) -> PhaseType:
        """One unit's law of the time and the place of absorption.

        Parameters
        ----------
        x : dict, Series or one-row DataFrame, optional
            The unit's covariates, if the fit has any.
        start : label, optional
            The state of a new unit. By default it is that of the first visits or, if they differ,
            the one among them that comes first in ``transitions``.

        Returns
        -------
        PhaseType
            Its phases are those of the states that can be left, in sorted order, so with one phase
            each they are the states. `PeriodicInspection` and the like take it, or the fit itself.
        """
        result = self._panel
        return result.chain.phase_type(result.one_unit(x), self._new_state(start))

    def _new_state(self, start: Label) -> int:
        chain, graph = self._panel.chain, self._panel.chain.structure.graph
        if start is not None:
            return graph.code(start, "start")
        first = list(dict.fromkeys(source for source, _ in graph.moves if chain.initial[source]))
        entered = {target for _, target in graph.moves}
        if len(first) > 1 and [state for state in first if state not in entered] != first[:1]:
            warn(
                f"Units were first seen in several states, and a new unit was taken to be in "
                f"{graph.states[first[0]]!r}. To choose, use model_for(start=...).",
                DataWarning,
            )
        return first[0]

    def bootstrap(
        self,
        function: Callable[[PhaseType], ArrayLike],
        X: object = None,
        *,
        start: Label = None,
        level: float = 0.95,
        n_boot: int = 200,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> BootstrapInterval:
        """A bootstrap interval for a function of ``model_for(X, start)``, such as a cost.

        The other arguments, and the result, are those of `CoxianFitter.bootstrap`.
        """
        result, level = self._panel, checked_level(level)
        design, state = result.one_unit(X), self._new_state(start)

        def statistic(chain: Chain) -> Array:
            return np.asarray(function(chain.phase_type(design, state)), dtype=float)

        estimate = statistic(result.chain)
        values, failed = result.resample(statistic, self._plan(n_boot, random_state, n_jobs))
        lower, upper = percentile_limits(values, level)
        return BootstrapInterval(estimate[()], lower[()], upper[()], level, failed, values)

    def transition_rates(self, X: object = None, *, level: float = 0.95) -> pd.DataFrame:
        """The rate of each move, for units with given covariates.

        Parameters
        ----------
        X, level
            As for `mean_sojourns`.

        Returns
        -------
        pandas.DataFrame
            As from `mean_sojourns`, with a row for each move and, where it has them, phase.
        """
        result = self._panel
        designs, structure = result.designs(X), result.chain.structure

        def rates(chain: Chain) -> Array:
            return chain.rates(designs).T

        moves = pd.Index([structure.edge_name(link) for link in structure.links], name="move")
        return limits_table(rates(result.chain), result.standard_errors(rates), moves, X, level)

    def score(self, df: object, y: None = None) -> float:
        """The mean log-likelihood of the units in a table that is laid out as the fitted one."""
        result = self._panel
        chain, structure = result.chain, result.chain.structure
        options = replace(result.options, cluster_col=None)
        panel = read_panel(
            df, result.layout._replace(options=options), structure.graph, structure.effects
        )
        if panel.time_unit is not None and result.description.time_unit is None:
            raise DataError("The fit's unit of time is not known, so give the times as numbers.")
        refuse_impossible_steps(structure.graph, panel)
        for note in panel.notes:
            warn(note, DataWarning)
        value = Likelihood(structure, panel.steps, chain.log_fastest)(chain.theta)[0]
        return float(value / panel.steps.weight[panel.steps.opens >= 0].sum())


def _kept(setting: Setting) -> Setting:
    """A setting as it was given, unless the check would use it up or a file could not hold it."""
    if isinstance(setting, Iterable) and not isinstance(setting, list | tuple | str | Mapping):
        return cast(Setting, list(setting))
    return setting
