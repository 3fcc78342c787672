"""Curves by state where the clock runs on: the product integral of smooth hazards.

Within a cell the hazards are held constant, at their exact total. That errs as the square of the
cells' width, so two grids are extrapolated to a fourth-order answer.
"""

import numpy as np
from scipy.special import exprel, softmax

from phfit._errors import ModelError
from phfit._types import Array
from phfit.stays.laws import Laws, Question
from phfit.stays.product_integral import System, exponentials, product_integral

_POWER = 5  # cells are even in this root of time, since a hazard may be infinite at 0
_MOST_HAZARD = 1e9
_PAST_THE_DATA = np.geomspace(1, 1e6, 1000)[1:]


def _edges(first: float, last: float, size: int) -> Array:
    inner = np.linspace(first ** (1 / _POWER), last ** (1 / _POWER), size + 1)[1:-1] ** _POWER
    return np.unique([first, *np.clip(inner, first, last), last])


def _middles(edges: Array) -> Array:
    roots = edges ** (1 / _POWER)
    return np.clip(((roots[1:] + roots[:-1]) / 2) ** _POWER, edges[:-1], edges[1:])


def _rises(log_survival: Array) -> Array:
    """Each cell's cumulative hazard."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(-np.diff(log_survival), nan=_MOST_HAZARD).clip(0, _MOST_HAZARD)


def _on_cells(model: Laws, kind: str, start: Array, edges: Array, designs: Array) -> Array:
    graph = model.graph
    hazards = np.empty((len(designs), len(edges) - 1, len(graph.source)))
    for _, law, moves in model.by_origin():
        shares = softmax(np.maximum(law.log_density(_middles(edges), designs), -1e300), axis=2)
        hazards[..., moves] = shares * _rises(law.log_survival(edges, designs))[..., None]

    def run(kind: str, stop_at: int | None = None) -> Array:
        system = System.of(graph, kind, stop_at)
        steps = exponentials(system.generators(hazards, np.diff(edges)), hazards)
        return product_integral(system.padded(start), steps)[..., system.answer]

    if kind != "first_passage":
        return run(kind)
    values = run("visits")
    for state in graph.revisited:
        values[..., state] = run("visits", state)[..., state]
    return values


def curves(model: Laws, asked: Question) -> tuple[Array, Array]:
    """The curves by unit, time and state, and each unit's chance of being where it was asked."""
    graph, designs, since = model.graph, asked.designs, asked.since
    if np.isinf(asked.times).any():
        raise ModelError("A clock that runs on knows nothing of infinity, so give finite times.")
    start = model.initial if asked.state is None else np.eye(graph.n_states)[asked.state]
    start, chance = np.tile(start, (len(designs), 1)), np.ones(len(designs))
    if asked.state is None and since > (began := model.beginning(since)):
        before = asked._replace(kind="state_probabilities", times=np.array([since]), since=began)
        start = np.maximum(curves(model, before)[0][:, 0], 0) * graph.is_transient
        chance = start.sum(axis=1)
        start /= np.maximum(chance, 1e-300)[:, None]
    coarse = np.union1d(_edges(since, asked.times.max(initial=since), asked.size), asked.times)
    fine = np.insert(coarse, np.arange(1, len(coarse)), _middles(coarse))
    rough, better = (_on_cells(model, asked.kind, start, x, designs) for x in (coarse, fine))
    return ((4 * better[:, ::2] - rough) / 3)[:, np.searchsorted(coarse, asked.times)], chance


def mean_stays(model: Laws, designs: Array, first: float, last: float) -> Array:
    """By unit and origin, the mean length of the stays that begin between two times."""
    seen = _edges(first, last, 400)
    edges, means = np.append(seen, last * _PAST_THE_DATA), []
    begun = np.diff(curves(model, Question("visits", seen, designs, None, first, 32))[0], axis=1)
    for state, law, _ in model.by_origin():
        logs = np.maximum(law.log_survival(edges, designs), -_MOST_HAZARD)
        within = logs[:, :-1] + np.log(np.diff(edges) * exprel(-_rises(logs)))
        remaining = np.exp(np.logaddexp.accumulate(within[:, ::-1], axis=1)[:, ::-1] - logs[:, :-1])
        by_cell = (remaining[:, : len(seen) - 1] + remaining[:, 1 : len(seen)]) / 2
        weights, at_first = begun[..., state].clip(0), model.initial[state] + 1e-300
        total = at_first * remaining[:, 0] + (weights * by_cell).sum(axis=1)
        is_endless = law.regression.baseline.cure_fraction > 0
        means.append(np.where(is_endless, np.inf, total / (at_first + weights.sum(axis=1))))
    return np.column_stack(means)
