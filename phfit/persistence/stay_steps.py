"""How a file holds an Aalen-Johansen fit to stays, and the graph and rows of any fit to stays."""

from contextlib import suppress

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._record import Record, tagged
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.data.stay_rows import Stays, plain_fields
from phfit.persistence.data import read_rows, row_fields
from phfit.persistence.population import column_fields, read_column
from phfit.results.kinds import OF_STATES
from phfit.results.result import Head
from phfit.stays.counts import Counts
from phfit.stays.product_integral import Graph
from phfit.stays.steps import Lengths, StayStepsResult, Stored


def graph_fields(graph: Graph, initial: Array) -> dict[str, object]:
    """The moves, by the positions of their states from 1, and the law of the first state."""
    return {"source": graph.source + 1, "target": graph.target + 1, "initial": initial}


def read_graph(record: Record, n_states: int) -> tuple[Graph, Array]:
    """What `graph_fields` wrote."""
    source = record.integers("source", (None,), 1, n_states) - 1
    target = record.integers("target", source.shape, 1, n_states) - 1
    is_ordered = len(source) > 0 and (np.diff(source * n_states + target) > 0).all()
    record.require(is_ordered, "source", "that of different moves, in order")
    initial = record.array("initial", (n_states,), 0, 1)
    record.require(abs(initial.sum() - 1) < 1e-9, "initial", "of sum 1")
    return Graph(n_states, source, target), initial


def stay_fields(stays: Stays) -> dict[str, object]:
    """What stays have besides the fields of any rows."""
    of_states = {"source": stays.source + 1, "spent": stays.spent, "reached": stays.reached}
    return of_states | {"stay": stays.stay, "rank": stays.rank}


def with_stay_fields(data: Observations, record: Record) -> Stays:
    """Rows, with what `stay_fields` wrote."""
    shape = (len(data),)
    record.require(data.entry is not None and data.unit is not None, "unit", "there, with entry")
    return Stays(
        **plain_fields(data),
        source=record.integers("source", shape, 1, len(data.causes)) - 1,
        stay=record.integers("stay", shape, 0, len(data)),
        rank=record.integers("rank", shape, 0, len(data)),
        spent=record.array("spent", shape, 0),
        reached=record.array("reached", shape, 0),
    )


def grouping_fields(groupings: pd.DataFrame) -> list[dict[str, object]]:
    """The columns that may tell groups apart."""
    found = []
    for name, series in groupings.items():
        with suppress(DataError):  # values such as dates, which JSON lacks
            found.append({"name": tagged(name)} | column_fields(series))
    return found


def read_groupings(rows: Record, count: int) -> pd.DataFrame:
    """What `grouping_fields` wrote."""
    return pd.DataFrame({x.value("name"): read_column(x, count) for x in rows.records("groupings")})


def fields_of(fit: StayStepsResult, include_data: bool) -> dict[str, object]:
    counts, rows = fit.counts, None
    estimate = graph_fields(counts.graph, counts.initial) | {
        "times": counts.times,
        "at_risk": counts.at_risk,
        "events": counts.events,
        "variances": {kind: fit.from_beginning(kind).variances for kind in OF_STATES},
        "lengths": fit.lengths._asdict(),
    }
    if include_data:
        rows = row_fields(fit.rows()) | stay_fields(fit.rows())
        rows["groupings"] = grouping_fields(fit.groupings)
    return {"estimate": estimate, "rows": rows}


def read(content: Record, head: Head, families: object) -> StayStepsResult:
    record, count = content.record("estimate"), len(head.description.causes)
    graph, initial = read_graph(record, count)
    times = record.array("times", (None,), 0)
    record.require(len(times) > 0 and (np.diff(times) > 0).all(), "times", "rising, and not empty")
    at_risk = record.array("at_risk", (len(times), count), 0)
    events = record.array("events", (len(times), len(graph.source)), 0)
    leaving = events @ np.eye(count)[graph.source]
    record.require((leaving <= at_risk * (1 + 1e-9)).all(), "events", "at most those at risk")
    variances = {
        kind: record.record("variances").array(
            kind, (3 if kind == "time_in_state" else 1, len(times) + 1, count + 1)
        )
        for kind in OF_STATES
    }
    shapes = zip(Lengths._fields, [graph.origins.shape] * 3 + [graph.source.shape], strict=True)
    lengths = Lengths(*(record.record("lengths").array(key, shape, 0) for key, shape in shapes))
    stored = Stored(variances, lengths)
    data, groupings = None, pd.DataFrame()
    if content.has("rows"):
        rows = content.record("rows")
        data = with_stay_fields(read_rows(rows, head.description, None), rows)
        groupings = read_groupings(rows, len(data))
    counts = Counts(graph, initial, times, at_risk, events)
    return StayStepsResult(*head, counts, data, groupings, stored)
