"""A fit to visits."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import amount, counted
from phfit._types import Array, Label
from phfit.data.causes import NO_EVENT
from phfit.data.description import Description
from phfit.data.observations import Observations
from phfit.data.oversights import few_clusters
from phfit.data.tables import are_whole, weight_notes
from phfit.inference.bootstrap import FailedRefit, Plan, replicate, whole_counts
from phfit.multistate.process import Arrows, Move, ProcessResult
from phfit.optimize.search import Control
from phfit.panel import errors as panel_errors
from phfit.panel.chain import Chain
from phfit.panel.data import Layout, Panel, Steps
from phfit.panel.errors import Spread
from phfit.panel.likelihood import Likelihood
from phfit.panel.prevalence import prevalence
from phfit.panel.search import Maximum, Search, bic, sample_size
from phfit.panel.structure import Graph, Structure
from phfit.parametric.cautions import not_converged
from phfit.parametric.result import table_remarks
from phfit.phase_type.model import PhaseType
from phfit.plotting.states import Prevalence
from phfit.results.model_result import ModelResult, Statistic
from phfit.results.result import Statistics, information_criteria


@dataclass
class PanelResult(ProcessResult, ModelResult):
    """``data`` has a row for each step, and the state in which a unit was last seen as its cause.

    A loaded fit has its ``known_spread`` and ``known_prevalence``, and may have no ``steps``.
    """

    kind = "panel"

    chain: Chain
    table: pd.DataFrame
    layout: Layout
    control: Control
    n_steps: float
    steps: Steps | None
    known_spread: Spread | None = field(default=None, kw_only=True)
    known_prevalence: Prevalence | None = field(default=None, kw_only=True)

    @property
    def summary(self) -> pd.DataFrame:
        return self.table

    @property
    def predictor(self) -> Chain:
        return self.chain

    @property
    def states(self) -> tuple[Label, ...]:
        return self.chain.structure.graph.states

    @property
    def moves(self) -> tuple[Move, ...]:
        return tuple((self.states[a], self.states[b]) for a, b in self.chain.structure.graph.moves)

    @property
    def at_means(self) -> Array:
        """The design of a unit whose covariates are at their means."""
        return np.zeros((1, 0 if self.covariates is None else self.covariates.width))

    @property
    def model(self) -> PhaseType:
        return self.chain.phase_type(self.at_means, None)

    def _steps(self) -> Steps:
        self.rows()  # it says why a loaded fit may have none
        assert self.steps is not None
        return self.steps

    @cached_property
    def spread(self) -> Spread:
        """The covariance behind all bands."""
        if self.known_spread is not None:
            return self.known_spread
        likelihood = Likelihood(self.chain.structure, self._steps())
        return panel_errors.spread_inside(likelihood, self.chain.theta, self.rows().robust)

    def standard_errors(self, statistic: Statistic) -> Array:
        return self.spread.stencil.errors(lambda x: statistic(replace(self.chain, theta=x)))

    def resample(self, statistic: Statistic, plan: Plan) -> tuple[Array, int]:
        steps, chain, control = self._steps(), self.chain, self.control
        group, copies = self.rows().independent_groups()
        counts, start = whole_counts(copies), self.spread.centre

        def refit(generator: np.random.Generator) -> Array:
            drawn = generator.multinomial(counts.sum(), counts / counts.sum())[group]
            sample = replace(steps, weight=drawn * steps.weight / copies[group]).take(drawn > 0)
            ascent = Search(chain.structure.graph, sample, control).refit(chain.structure, start)
            if not ascent.converged:
                raise FailedRefit
            return statistic(replace(chain, theta=ascent.theta))

        return replicate(refit, plan)

    def sojourns(self, designs: Array) -> tuple[Array, Array]:
        def means(chain: Chain) -> Array:
            return np.array([chain.stays(row[None])[0] for row in designs])

        return means(self.chain), self.standard_errors(means)

    def arrows(self, design: Array | None) -> Arrows:
        structure = self.chain.structure
        means, chances = self.chain.stays(self.at_means if design is None else design)
        place = np.cumsum(~self.is_absorbing) - 1
        rates = chances / means[place[[source for source, _ in structure.graph.moves]]]
        caption = "Arrows: the rate of each move"
        if max(structure.phases) > 1:
            caption += ", averaged over a stay"
        if design is None and self.covariates is not None:
            caption += ",\nat the covariates' means"
        texts = [f"{rate:.3g}" if p > 1e-6 else "0" for rate, p in zip(rates, chances, strict=True)]
        return Arrows(dict(zip(self.moves, texts, strict=True)), caption + ".")

    def prevalence(self) -> Prevalence:
        if self.known_prevalence is None:
            self.known_prevalence = prevalence(self.chain, self._steps())
        return self.known_prevalence

    def criteria(self) -> dict[str, float]:
        assert self.statistics is not None
        count = sample_size(self.description.n_units, self.n_steps)
        return information_criteria(*self.statistics[:2], count)

    def data_sentences(self) -> list[str]:
        about, scale = self.description.in_population(), self.description.survey_scale or 1

        def by_state(counts: object) -> str:
            pairs = zip(self.states, np.ravel(np.array(counts)), strict=True)
            return ", ".join(f"{amount(round(n, 6))} in {state!r}" for state, n in pairs if n)

        longest = f"{about.last_time:,.6g}" + (f" {about.time_unit}" if about.time_unit else "")
        visits = amount(round(about.n_units + self.n_steps * scale, 6))
        return [
            f"{counted(about.n_units, 'unit')} with {visits} visits. "
            f"The longest follow-up is {longest}.",
            f"Their first states were {by_state(self.chain.initial * about.n_units)}; their last "
            f"known ones were {by_state(about.events)}.",
        ]

    def remarks(self) -> list[str]:
        return self.notes + table_remarks(self)


def observed(panel: Panel, states: tuple[Label, ...]) -> Observations:
    """The steps as the rows through which any fit describes and averages over its units.

    Their ``notes`` are all the warnings about the table, and survey weights have been rescaled.
    """
    steps, options = panel.steps, panel.layout.options
    is_first = steps.opens >= 0
    if np.array_equal(*steps.seen):
        raise DataError(
            f"No unit changes its {options.event_col!r}, so there is nothing to fit. Check "
            "state_col and id_col."
        )
    data = Observations(
        steps.elapsed,
        np.where(np.roll(is_first, -1), steps.seen[1], NO_EVENT),
        steps.weight,
        states,
        np.where(is_first, 0, np.roll(steps.elapsed, 1)),
        covariates=steps.designs if steps.designs.size else None,
        unit=steps.unit,
        cluster=None if options.cluster_col is None else steps.cluster,
        robust=options.robust or options.cluster_col is not None,
        time_unit=panel.time_unit,
    )
    if data.robust and not np.ptp(steps.cluster):
        raise DataError("Robust errors need many units or clusters, and these data have one.")
    further = weight_notes(steps.weight[is_first], options) + few_clusters(options, data)
    data = replace(data, notes=(*panel.notes, *further))
    is_survey = options.robust or (data.robust and not are_whole(steps.weight))
    return data.surveyed() if is_survey else data


def _phase_notes(tried: list[Maximum], steps: Steps) -> list[str]:
    def named(structure: Structure) -> str:
        pairs = zip(structure.graph.states, structure.phases, strict=True)
        return " and ".join(f"{n} in {s!r}" for s, n in pairs if n > 1) or "one in each state"

    if len(tried) == 1:
        return []
    scores = "; ".join(f"{named(each.structure)}, {bic(each, steps):.2f}" for each in tried)
    return [f"The numbers of phases were chosen by BIC: {scores}."]


def _title(structure: Structure) -> str:
    graph = structure.graph
    hidden = "hidden " if graph.misread else ""
    kind = "Markov" if max(structure.phases) == 1 else "semi-Markov"
    return f"Panel data, {hidden}{kind} model on {len(graph.states)} states"


def fit_panel(
    panel: Panel, data: Observations, graph: Graph, phases: dict[int, int | None], control: Control
) -> PanelResult:
    """The fit. Its warnings are those about the data and then its own, and none is raised."""
    steps = replace(panel.steps, weight=data.weight)
    markov = Structure(graph, (1,) * len(graph.states), panel.effects)
    best, likelihood, tried = Search(graph, steps, control).fit(markov, phases)
    structure, ascent = best.structure, best.ascent
    if ascent.value == -np.inf:
        raise DataError(
            "No start gave these visits a chance above 0. Some stay is far longer than the rest: "
            "check the times for a slip, such as a date among ages."
        )
    table, factor = panel_errors.summarised(likelihood, ascent.theta, data.robust)
    found = [] if ascent.converged else [not_converged(control.max_iter)]
    if best.n_at_best == 1 < best.n_starts:
        found.append(f"Only 1 of {best.n_starts} starts reached this fit. Try more n_starts.")
    notes = _phase_notes(tried, steps)
    if max(structure.phases) > 1:
        notes.append(
            "A unit is in a state's first phase on entering it, and at its first visit. Other "
            "rates for the phases may give the same fit: read mean_sojourns and the curves."
        )
    first = steps.opens >= 0
    initial = np.bincount(steps.opens[first], steps.weight[first], len(graph.states))
    figures = ascent.value, structure.size, ascent.converged, np.array(ascent.history)
    is_regular = panel_errors.is_regular(likelihood, table)
    return PanelResult(
        _title(structure),
        Description.of(data),
        panel.layout.options,
        [*data.notes, *found, *panel_errors.parameter_warnings(likelihood, table)],
        notes,
        None if structure.effects is None else structure.effects.covariates,
        Statistics(*figures, best.n_starts, best.n_at_best),
        Chain(structure, ascent.theta, initial / initial.sum(), likelihood.log_fastest),
        table,
        panel.layout,
        control,
        float(steps.weight.sum()),
        steps,
        data=data,
        variables=panel.variables,
        known_spread=Spread(ascent.theta, factor) if is_regular else None,
    )
