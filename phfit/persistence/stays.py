"""How a file holds a fit to stays: its graph, and an ordinary fit for each state that is left."""

from collections.abc import Mapping

from phfit._record import Record
from phfit.data.stay_rows import CLOCKS
from phfit.models.family import CoreFamily
from phfit.persistence import fits, population
from phfit.persistence import head as heads
from phfit.persistence.stay_steps import graph_fields, read_graph, stay_fields, with_stay_fields
from phfit.plotting.states import Prevalence
from phfit.results.result import Head
from phfit.stays.result import StaysResult


def fields_of(result: StaysResult, include_data: bool) -> dict[str, object]:
    """The content of a file, less its head."""
    times, observed, fitted, _ = result.prevalence()
    return population.fields_of(result, include_data) | {
        "graph": graph_fields(result.graph, result.initial),
        "initial_factor": result.initial_factor,
        "followed_until": result.followed_until,
        "clock": result.clock,
        "origins": [heads.fields_of(x) | fits.fields_of(x, include_data) for x in result.origins],
        "prevalence": {"times": times, "observed": observed, "fitted": fitted},
        "stays": stay_fields(result.stays()) if include_data else None,
    }


def read(content: Record, head: Head, families: Mapping[str, type[CoreFamily]]) -> StaysResult:
    """The fit that `fields_of` wrote."""
    states, record = head.description.causes, content.record("prevalence")
    graph, initial = read_graph(content.record("graph"), len(states))
    origins = tuple(fits.read(x, heads.read(x), families) for x in content.records("origins"))
    targets = [tuple(states[k] for k in graph.target[graph.source == i]) for i in graph.origins]
    content.require([fit.causes for fit in origins] == targets, "origins", "those of the graph")
    widths = {x and x.width for x in (head.covariates, *(fit.covariates for fit in origins))}
    content.require(len(widths) == 1, "origins", "of the fit's covariates")
    content.require(head.statistics is not None, "statistics", "there")
    times = record.array("times", (None,), 0)
    record.require(len(times) > 0, "times", "not empty")
    shares = (record.array(key, (len(times), len(states)), 0) for key in ("observed", "fitted"))
    known = Prevalence(times, next(shares), next(shares))
    factor = content.array("initial_factor", (None, len(states)), -1, 1)
    clock, until = content.text("clock", CLOCKS), content.number("followed_until", 0)
    result = StaysResult(*head, graph, initial, factor, clock, origins, until, known)
    population.restore(result, content)
    if result.data is not None:
        result.data = with_stay_fields(result.data, content.record("stays"))
    return result
