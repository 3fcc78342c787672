"""How a file holds a fit to visits."""

import numpy as np

from phfit._limits import MAX_FITTED_PHASES
from phfit._record import Record, tagged
from phfit.optimize.search import Control
from phfit.panel.chain import Chain
from phfit.panel.data import Layout, Steps, state_sets
from phfit.panel.errors import Spread
from phfit.panel.prevalence import CLOCK
from phfit.panel.result import PanelResult
from phfit.panel.structure import Effects, Graph, Structure
from phfit.persistence import population
from phfit.persistence.head import read_summary, summary_fields
from phfit.plotting.states import Prevalence
from phfit.results.result import Head


def _structure_fields(structure: Structure) -> dict[str, object]:
    """States are given by their positions among the description's causes, which are all states."""
    graph, effects = structure.graph, structure.effects
    return {
        "moves": graph.moves,
        "exact": graph.exact,
        "misread": graph.misread,
        "phases": structure.phases,
        "terms": [] if effects is None else [{"moves": moves} for moves in effects.moves],
    }


def _read_structure(record: Record, head: Head) -> Structure:
    states = head.description.causes

    def labelled(key: str) -> list[tuple[object, object]]:
        return [
            (states[a], states[b]) for a, b in record.integers(key, (None, 2), 0, len(states) - 1)
        ]

    exact = [states[s] for s in record.integers("exact", (None,), 0, len(states) - 1)]
    graph = Graph.of(labelled("moves"), exact, labelled("misread"))
    record.require(graph.states == states, "moves", "between all the states, which are in order")
    phases = record.integers("phases", (len(states),), 1, MAX_FITTED_PHASES)
    is_valid = phases.sum() <= MAX_FITTED_PHASES and (phases[graph.is_absorbing] == 1).all()
    record.require(is_valid, "phases", f"at most {MAX_FITTED_PHASES}, and 1 in absorbing states")
    moves = tuple(
        tuple(term.integers("moves", (None,), 0, len(graph.moves) - 1).tolist())
        for term in record.records("terms")
    )
    terms = () if head.covariates is None else head.covariates.terms
    record.require(len(moves) == len(terms) and all(moves), "terms", "the moves of each term")
    effects = None if head.covariates is None else Effects(head.covariates, moves)
    return Structure(graph, tuple(phases.tolist()), effects)


def fields_of(result: PanelResult, include_data: bool) -> dict[str, object]:
    chain, steps, prevalence = result.chain, result.steps, result.prevalence()
    fields = population.fields_of(result, include_data) | {
        "summary": summary_fields(result.summary),
        "structure": _structure_fields(chain.structure),
        "theta": chain.theta,
        "initial": chain.initial,
        "log_fastest": chain.log_fastest,
        "spread": result.spread._asdict(),
        "prevalence": {name: getattr(prevalence, name) for name in ("times", "observed", "fitted")},
        "censored": tagged(result.layout.censored),
        "confirmed_col": tagged(result.layout.confirmed_col),
        "control": {name: getattr(result.control, name) for name in ("max_iter", "tol", "seed")},
        "n_steps": result.n_steps,
        "steps": None,
    }
    if include_data and steps is not None:
        own = ("opens", "length", "reading", "cluster")
        fields["steps"] = {name: getattr(steps, name) for name in own} | {
            "enters": steps.enters * 1
        }
    return fields


def _read_steps(record: Record, result: PanelResult) -> Steps:
    data, graph = result.rows(), result.chain.structure.graph
    shape, count, sets = (
        (len(data),),
        len(graph.states),
        state_sets(result.layout.censored, graph)[1],
    )
    opens = record.integers("opens", shape, -1, count - 1)
    record.require(opens[0] >= 0, "opens", "a state in the first step")
    return Steps(
        opens,
        record.array("length", shape, 0),
        record.integers("reading", shape, 0, count + len(sets) - 1),
        record.integers("enters", shape, 0, 1).astype(bool),
        data.weight,
        record.integers("cluster", shape, 0, np.inf),
        data.designs,
        sets,
    )


def read(content: Record, head: Head, families: object) -> PanelResult:
    structure = _read_structure(content.record("structure"), head)
    size, count = structure.size, len(structure.graph.states)
    initial = content.array("initial", (count,), 0, 1)
    content.require(abs(initial.sum() - 1) < 1e-9, "initial", "chances that add up to 1")
    spread, shares, control = map(content.record, ("spread", "prevalence", "control"))
    times = shares.array("times", (None,), 0)
    curves = (shares.array(name, (len(times), count), 0) for name in ("observed", "fitted"))
    result = PanelResult(
        *head,
        Chain(structure, content.array("theta", (size,)), initial, content.number("log_fastest")),
        read_summary(content.record("summary")),
        Layout(head.options, content.value("censored"), content.value("confirmed_col")),
        Control(
            None, control.integer("max_iter", 1), control.number("tol", 0), control.integer("seed")
        ),
        content.number("n_steps", 1e-300),
        None,
        known_spread=Spread(spread.array("centre", (size,)), spread.array("factor", (size, size))),
        known_prevalence=Prevalence(times, next(curves), next(curves), CLOCK),
    )
    population.restore(result, content)
    if content.has("rows"):
        result.steps = _read_steps(content.record("steps"), result)
    return result
