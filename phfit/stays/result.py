"""A fit to stays by likelihood: an ordinary competing-risks fit for each state that is left."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import DataWarning, ModelError, warn
from phfit._types import Array, Label
from phfit.data.cohort import Cohort
from phfit.data.designs import representative_rows
from phfit.data.stay_rows import RESET, Stays
from phfit.inference.bands import normal_quantile
from phfit.inference.bootstrap import Plan, replicate, resampled, whole_counts
from phfit.models.base import Model
from phfit.models.laws import Law as Sojourn
from phfit.models.regression import Regression, Request
from phfit.models.time_lost import FOR_ERRORS, PRECISE, statistic_for
from phfit.models.time_odds import TimeOddsRegression
from phfit.multistate.process import Arrows, Move
from phfit.nonparametric.reference import AALEN_JOHANSEN
from phfit.numerics.chains import reachability
from phfit.parametric.result import FitResult, table_remarks
from phfit.plotting.states import Prevalence, plot_lines
from phfit.plotting.style import PlotOptions
from phfit.results.kinds import OF_CAUSES, RATES, limits_of
from phfit.results.model_result import ModelResult, Statistic, for_errors
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.model import SemiMarkov
from phfit.stays.counts import Counts
from phfit.stays.forward import mean_stays
from phfit.stays.laws import Law
from phfit.stays.process import Process
from phfit.stays.product_integral import Graph
from phfit.stays.steps import OfStays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEP = 1e-3  # in standard errors
_FEW_UNITS = 40  # and more with more columns, to stand for a population in errors and figures


def own_name(state: Label, targets: Iterable[Label]) -> Label:
    """What a state's own fit calls it, which must differ from all its causes."""
    return f"from {state}" if state in targets else state


def in_process_terms(text: str, state: Label) -> str:
    """Text about a state's own fit, with the names that the whole fit gives its parameters."""
    return text.replace(f"[from {state}", f"[{state}")


def _parameter_name(name: str, state: Label, targets: tuple[Label, ...]) -> str:
    """The name with its move, as in hazard[age, ill->dead], or else with its state."""
    name = in_process_terms(name, state)
    group, _, inside = name.removesuffix("]").partition("[")
    if group not in ("time", "odds", "hazard") and inside.partition("->")[0] == str(state):
        return name
    for target in sorted(map(str, targets), key=len, reverse=True):
        if f", {inside}".endswith(f", {target}"):
            return f"{group}[{inside.removesuffix(target)}{state}->{target}]"
    return f"{group}[{inside}, {state}]" if inside else f"{group}[{state}]"


@dataclass
class StaysResult(OfStays, ModelResult):
    """``origins`` are the fits of the graph's origins. Their likelihoods multiply."""

    kind = "stays"

    graph: Graph
    initial: Array
    initial_factor: Array  # F, where F'F is the covariance of those shares
    clock: str
    origins: tuple[FitResult, ...]
    followed_until: float  # past which under a tenth of the units are followed
    known_prevalence: Prevalence | None = None

    def __post_init__(self) -> None:
        if self._exact is not None:
            vars(self)["kinds"] = (*self.kinds, *RATES)

    def by_state(self) -> dict[Label, FitResult]:
        """The fit of each state that is left."""
        return {
            self.states[k]: fit for k, fit in zip(self.graph.origins, self.origins, strict=True)
        }

    def stays(self) -> Stays:
        """The data."""
        data = self.rows()
        assert isinstance(data, Stays)
        return data

    @cached_property
    def summary(self) -> pd.DataFrame:
        tables = [
            fit.summary.set_axis([_parameter_name(x, state, fit.causes) for x in fit.summary.index])
            for state, fit in self.by_state().items()
        ]
        return pd.concat(tables).rename_axis("parameter")

    @cached_property
    def _semi_markov(self) -> SemiMarkov | None:
        """The process as a model of its own, if each move has a chance and a law."""
        transitions: dict[Move, tuple[float, Sojourn]] = {}
        for state, fit in self.by_state().items():
            if not isinstance(model := fit.model, SemiMarkov):
                return None
            transitions |= {(state, end): law for (_, end), law in model.transitions.items()}
        initial = {self.states[k]: float(self.initial[k]) for k in self.graph.origins}
        return (DiscreteSemiMarkov if model.is_discrete else SemiMarkov)(initial, transitions)

    @property
    def model(self) -> Model:
        if self._semi_markov is None:
            raise ModelError(
                "Of the fits to stays, only SemiMarkovFitter's has one model of the whole process. "
                "This one has its predictions, and a model for each state in fits_by_state_."
            )
        return self._semi_markov

    @cached_property
    def _exact(self) -> Regression | None:
        """The law of absorption, which also has hazards and far tails, where there is one."""
        is_sure = (reachability(self.graph.matrix()) @ ~self.graph.is_transient).all()
        if self.covariates is not None or self._semi_markov is None or not is_sure:
            return None
        return TimeOddsRegression.without_effects(self._semi_markov)

    def _of(self, regressions: Iterable[Regression], remembers: bool = False) -> Process:
        laws = tuple(Law(each, remembers) for each in regressions)
        first = self.description.first_entry
        return Process(self.graph, laws, self.initial, first, self.states, self.clock)

    @cached_property
    def predictor(self) -> Process:
        return self._of(fit.regression for fit in self.origins)

    def statistic(self, request: Request, tolerance: float = PRECISE) -> Statistic:
        if request.kind in RATES:
            raise ModelError(
                f"A fit to stays gives the {request.kind} of absorption without limits, and from "
                "the fitted units' first states. Each move's has limits, in fits_by_state_."
            )
        if tolerance > PRECISE:
            request = for_errors(request, _FEW_UNITS + 2 * request.designs.shape[1])
        return self.predictor.statistic(request, tolerance)

    def curves(self, request: Request) -> Array:
        is_plain = request.start is None and not self.predictor.beginning(np.max(request.since))
        if self._exact is not None and request.kind in OF_CAUSES and is_plain:
            return statistic_for(self._exact, request)(self._exact)
        return super().curves(request)

    @cached_property
    def cohort(self) -> Cohort:
        return self.first_units

    def standard_errors(self, statistic: Statistic) -> Array:
        if self.options.cluster_col is not None and len(self.origins) > 1:
            warn(
                "These limits allow for the clusters within each state, but not for what a "
                "cluster's stays in different states have in common. method='bootstrap' does.",
                DataWarning,
            )
        whole = self._of((fit.regression for fit in self.origins), remembers=True)

        def errors(k: int) -> Array:
            before, after = whole.laws[:k], whole.laws[k + 1 :]
            return self.origins[k].standard_errors(
                lambda own: statistic(replace(whole, laws=(*before, Law(own, True), *after)))
            )

        def of_shares(step: Array) -> Array:
            up, down = (statistic(replace(whole, initial=self.initial + x)) for x in (step, -step))
            return np.nan_to_num(up - down) / (2 * _STEP)

        parts = [
            *map(errors, range(len(self.origins))),
            *map(of_shares, _STEP * self.initial_factor),
        ]
        return np.linalg.norm(parts, axis=0)

    def edges(self, level: float) -> list[Process]:
        fitted = [fit.regression for fit in self.origins]
        return [
            self._of([*fitted[:k], edge, *fitted[k + 1 :]])
            for k, fit in enumerate(self.origins)
            for edge in fit.edges(level)
        ]

    def resample(self, statistic: Statistic, plan: Plan) -> tuple[Array, int]:
        stays, graph = self.stays().on_clock(self.clock), self.graph
        whole_counts(stays.independent_groups()[1])

        def refitted(drawn: Stays, state: int, fit: FitResult) -> Regression:
            rows = drawn.of_state(state, graph.target[graph.source == state], self.clock)
            return fit.refitted(replace(rows, resolution=fit.description.resolution))

        def task(generator: np.random.Generator) -> Array:
            drawn = resampled(stays, generator)
            assert isinstance(drawn, Stays)
            pairs = zip(graph.origins, self.origins, strict=True)
            process = self._of(refitted(drawn, *pair) for pair in pairs)
            return statistic(replace(process, initial=drawn.shares(drawn.first_states())))

        return replicate(task, plan)

    def _follow_up(self, kind: str, fit: FitResult, designs: Array) -> Array:
        """One of a state's own curves, over the times at which it was seen."""
        seen = fit.description
        return fit.curves(
            Request(kind, np.array([seen.last_time]), designs, None, seen.first_entry)
        )

    def sojourns(self, designs: Array) -> tuple[Array, Array]:
        left = [self._follow_up("survival", fit, designs).max() for fit in self.origins]
        self.warn_of_unfinished(np.array(left), "rests on extrapolation")

        def means(regression: Regression) -> Array:
            return np.array([regression.unit(row[None]).mean() for row in designs])

        def of_all(process: Process) -> Array:
            if self.clock == RESET:
                return np.column_stack([means(law.regression) for law in process.laws])
            seen = self.description
            return mean_stays(process, designs, seen.first_entry, seen.last_time)

        estimate = of_all(self.predictor)
        if self.clock == RESET:
            errors = np.column_stack([fit.standard_errors(means) for fit in self.origins])
        else:
            errors = self.standard_errors(of_all)
        # An effect that runs off has no error, so it gets one whose limits reach its edges.
        with np.errstate(all="ignore"):
            for edge in self.edges(0.95):
                reach = estimate * np.abs(np.log(of_all(edge) / estimate)) / normal_quantile(0.95)
                errors = np.hypot(errors, np.where(np.isnan(reach), 0, reach))
        return estimate, errors

    def arrows(self, design: Array | None) -> Arrows:
        where = ""
        if design is None:
            design = np.zeros((1, 0 if self.covariates is None else self.covariates.width))
            where = ",\nat the covariates' means" * bool(design.size)
        rates = [
            self._follow_up("cumulative_incidence", fit, design)[0, 0]
            / self._follow_up("restricted_mean_life", fit, design).item()
            for fit in self.origins
        ]
        return self.with_rates(np.concatenate(rates), where)

    def prevalence(self) -> Prevalence:
        if self.known_prevalence is not None:
            return self.known_prevalence
        stays, first = self.stays().running, self.description.first_entry
        times = first + (self.description.last_time - first) * np.linspace(0, 1, 401) ** 1.5
        counts, fitted = Counts.of(stays), np.zeros((len(times), len(self.states)))
        process = self.predictor
        for state in np.flatnonzero(counts.initial):  # each with its own units' covariates
            rows = stays.take(stays.first_and_last[0] & (stays.source == state))
            rows = rows if len(rows) else stays.take(stays.source == state)
            units = representative_rows(rows.designs, rows.weight, 3 * _FEW_UNITS)
            request = Request("state_probabilities", times, *units, first, None, self.states[state])
            fitted += counts.initial[state] * process.statistic(request, FOR_ERRORS)(process)[0]
        observed = counts.pieces("state_probabilities").estimate(times)[:, :-1]
        self.known_prevalence = Prevalence(times, observed, fitted)
        return self.known_prevalence

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        if options.at_risk or options.show_censored:
            raise ModelError("A fit over states is drawn without at_risk and show_censored.")
        (times, observed, fitted, _), limits = self.prevalence(), None
        if bands:
            request = Request("state_probabilities", times, *self.population(), times[0])
            limits = limits_of(request, fitted[None], self.errors(request), 0.95)
        ax = plot_lines(self.title, times, fitted, limits, self.states, ax, options)
        for line, shares in zip(ax.lines[-len(self.states) :], observed.T, strict=True):
            ax.step(times, shares, where="post", color=line.get_color(), lw=1, ls="--")
        ax.set_xlabel(f"time (dashed: {AALEN_JOHANSEN})")
        return ax

    def remarks(self) -> list[str]:
        times, observed, fitted, _ = self.prevalence()
        gaps = np.abs(observed - fitted) * (times <= self.followed_until)[:, None]
        step, state = np.unravel_index(gaps.argmax(), gaps.shape)
        furthest = (
            f"While a tenth of the units are followed, the fitted chances are up to "
            f"{gaps.max():.3f} from {AALEN_JOHANSEN}'s, in {self.states[state]!r} at time "
            f"{times[step]:.4g}. plot() shows both."
        )
        return [*self.notes, furthest, *table_remarks(self)]
