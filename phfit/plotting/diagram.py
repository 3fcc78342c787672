"""A model's states in a row, its causes in a row below, and the moves between them."""

from typing import Any, NamedTuple

import numpy as np

from phfit._types import Array
from phfit.models.phase_type import PhaseType
from phfit.plotting.style import GREY, colour, literal, new_axes

_NEGLIGIBLE = 5e-5


class _Picture(NamedTuple):
    states: list[str]
    initial: list[float]
    edges: list[tuple[int, int, str]]  # targets past the states are causes
    caption: str


def _picture(model: Any) -> _Picture:
    if isinstance(model, PhaseType):
        chances = model._jump_rates()[: model.n_phases] / model._leaving[:, None]
        edges = [
            (int(i), int(k), f"{chances[i, k]:.2g}") for i, k in np.argwhere(chances > _NEGLIGIBLE)
        ]
        states = [f"phase {i + 1}\nmean {1 / rate:.3g}" for i, rate in enumerate(model._leaving)]
        return _Picture(states, list(model.initial), edges, "Arrows: the chance of each move.")
    graph = model._graph
    edges = [
        (i, k, f"{chance:.2g}\nmean {law.mean():.3g}")
        for i, k, chance, law in zip(
            graph.source, graph.target, graph.probability, graph.laws, strict=True
        )
        if chance > _NEGLIGIBLE
    ]
    caption = "Arrows: the chance of each move, and the mean stay before it."
    return _Picture([str(node) for node in model._nodes], list(model._start), edges, caption)


def diagram_size(model: Any) -> tuple[float, float]:
    """A figure size that leaves room for the labels."""
    return max(4.8, 1.45 * max(len(_picture(model).states), len(model.causes))), 3.4


def _clear_spot(
    start: Array, end: Array, lines: list[tuple[Array, Array]], taken: list[Array]
) -> Array:
    """The point along an arrow that is furthest from the other arrows and their labels."""
    steps = np.linspace(0.25, 0.75, 11)[:, None]
    spots, room = start + steps * (end - start), np.full(len(steps), 0.14)
    for a, b in lines:  # all arrows to causes span the same height
        room = np.minimum(room, 1.6 * np.abs(spots - a - steps * (b - a))[:, 0])
    for spot in taken:
        room = np.minimum(room, np.abs(spots - spot).max(axis=1))
    return spots[np.argmax(room - 0.01 * np.abs(steps[:, 0] - 0.45))]


def plot_diagram(model: Any, ax: Any) -> Any:
    """Draw a phase-type or semi-Markov model."""
    picture = _picture(model)
    ax = new_axes(ax, diagram_size(model))
    count, causes = len(picture.states), len(model.causes)
    places = [np.array([(i + 0.5) / count, 0.8]) for i in range(count)]
    places += [np.array([(j + 0.5) / causes, 0.14]) for j in range(causes)]
    shades = [GREY] * count + [colour(j) for j in range(causes)]
    names = [
        name + f"\nstart {p:.2g}" * bool(0 < p < 1)
        for name, p in zip(picture.states, picture.initial, strict=True)
    ]
    boxes = [
        ax.text(
            *place, literal(name), ha="center", va="center", fontsize=9, zorder=3,
            bbox={"boxstyle": "round,pad=0.45", "fc": "white", "ec": shade, "lw": 1.5},
        )
        for place, name, shade in zip(places, [*names, *model.causes], shades, strict=True)
    ]  # fmt: skip
    pairs = {(i, k) for i, k, _ in picture.edges}
    taken: list[Array] = []
    for i, k, label in picture.edges:
        start, end = places[i], places[k]
        if i == k:
            ax.text(start[0], 0.93, "again: " + label.replace("\n", ", "), ha="center", fontsize=8)
            continue
        straight = k >= count or (k == i + 1 and (k, i) not in pairs)
        bend = 0.0 if straight else -0.3
        arrow = {"arrowstyle": "-|>", "color": shades[k], "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes[i].get_bbox_patch(), "patchB": boxes[k].get_bbox_patch()}
        ax.annotate("", end, start, arrowprops=arrow | ends, zorder=4)
        if k < count:
            spot = (start + end) / 2 + [0, 0.07 if straight else -0.75 * bend * (end - start)[0]]
        else:
            others = [(places[a], places[b]) for a, b in pairs if b >= count and (a, b) != (i, k)]
            taken.append(spot := _clear_spot(start, end, others, taken))
        ax.text(
            *spot, label, ha="center", va="center", fontsize=8, zorder=5,
            bbox={"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none"},
        )  # fmt: skip
    ax.text(0.5, 0, picture.caption, ha="center", va="top", fontsize=8, color=GREY)
    ax.set(xlim=(0, 1), ylim=(-0.05, 1))
    ax.set_axis_off()
    return ax
