"""How a file holds a fit to paths that has only its process and its table."""

from phfit._record import Record, tagged
from phfit.models.sojourns import SOJOURNS, name_shape_and_scale
from phfit.persistence.head import read_summary, summary_fields
from phfit.results.result import Head
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.model import SemiMarkov
from phfit.stays.process_only import PathsResult


def _process_fields(model: SemiMarkov) -> dict[str, object]:
    transitions = [
        {"source": tagged(source), "target": tagged(target), "probability": probability}
        | dict(zip(("sojourn", "shape", "scale"), name_shape_and_scale(law), strict=True))
        for (source, target), (probability, law) in model.transitions.items()
    ]
    return {
        "states": tagged(list(model.initial)),
        "initial": list(model.initial.values()),
        "causes": tagged(list(model.causes)),
        "transitions": transitions,
    }


def _read_process(record: Record) -> SemiMarkov:
    states, edges = record.labels("states"), record.records("transitions")
    transitions = {
        (edge.value("source"), edge.value("target")): (
            edge.number("probability", 0, 1),
            SOJOURNS[edge.text("sojourn", SOJOURNS)].law(
                edge.number("shape", 1e-300), edge.number("scale", 1e-300)
            ),
        )
        for edge in edges
    }
    is_discrete = any(edge.text("sojourn") == "discrete_weibull" for edge in edges)
    initial = dict(zip(states, record.array("initial", (len(states),)).tolist(), strict=True))
    kind = DiscreteSemiMarkov if is_discrete else SemiMarkov
    return kind(initial, transitions, record.labels("causes"))


def fields_of(result: PathsResult, include_data: bool) -> dict[str, object]:
    assert isinstance(result.model, SemiMarkov)
    return {"summary": summary_fields(result.summary), "process": _process_fields(result.model)}


def read(content: Record, head: Head, families: object) -> PathsResult:
    process = _read_process(content.record("process"))
    return PathsResult(*head, process, read_summary(content.record("summary")))
