"""A model's states in a row, its causes in a row below, and the moves between them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit._errors import ModelError
from phfit._limits import MAX_FITTED_PHASES
from phfit._types import Array, Label
from phfit.cure.model import CureModel
from phfit.models.base import Model
from phfit.phase_type.model import PhaseType
from phfit.plotting.style import GREY, cause_name, colour, literal, new_axes
from phfit.semi_markov.model import SemiMarkov

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE = 5e-5


class Picture(NamedTuple):
    """The labels of the states that can be left, of those that cannot, and of the arrows."""

    states: list[str]
    causes: Sequence[Label]
    initial: list[float]
    edges: list[tuple[int, int, str]]  # targets past the states are causes
    caption: str

    @property
    def size(self) -> tuple[float, float]:
        """A figure size that leaves room for the labels."""
        return max(4.8, 1.45 * max(len(self.states), len(self.causes))), 3.4


def _cause_names(model: Model) -> list[str]:
    return [cause_name(cause) for cause in model.causes]


def _of_phases(model: PhaseType) -> Picture:
    leaving = -np.diag(model.subgenerator)
    chances = np.hstack([model.subgenerator, model.exit_rates]) / leaving[:, None]
    edges = [(i, k, f"{chances[i, k]:.2g}") for i, k in np.argwhere(chances > _NEGLIGIBLE).tolist()]
    states = [f"phase {i + 1}\nmean {1 / rate:.3g}" for i, rate in enumerate(leaving)]
    caption = "Arrows: the chance of each move."
    return Picture(states, _cause_names(model), list(model.initial), edges, caption)


def _of_states(model: SemiMarkov) -> Picture:
    states = list(dict.fromkeys(source for source, _ in model.transitions))
    place = {state: i for i, state in enumerate([*states, *model.causes])}
    edges = []
    for (source, target), (chance, law) in model.transitions.items():
        if chance > _NEGLIGIBLE:
            stay = law if isinstance(law, Real) else law.mean()
            edges.append((place[source], place[target], f"{chance:.2g}\nmean {stay:.3g}"))
    initial = [model.initial.get(state, 0.0) for state in states]
    caption = "Arrows: the chance of each move, and the mean stay before it."
    return Picture([str(state) for state in states], _cause_names(model), initial, edges, caption)


def _picture(model: Model) -> Picture | None:
    if isinstance(model, CureModel):
        note = f"\nCured, and not shown: {100 * model.cure_fraction:.3g}% of units never fail."
        inner = _picture(model.susceptible)
        return None if inner is None else inner._replace(caption=inner.caption + note)
    if isinstance(model, PhaseType) and model.n_phases <= MAX_FITTED_PHASES:
        return _of_phases(model)
    return _of_states(model) if isinstance(model, SemiMarkov) else None


def has_diagram(model: Model) -> bool:
    """Whether the model has states, and few enough to draw."""
    return _picture(model) is not None


def _checked_picture(model: Model) -> Picture:
    if (picture := _picture(model)) is None:
        raise ModelError(
            f"This {type(model).__name__} has no diagram: one is drawn for a semi-Markov model, "
            f"or a phase-type model of up to {MAX_FITTED_PHASES} phases. Use plot or plot_hazard."
        )
    return picture


def diagram_size(model: Model) -> tuple[float, float]:
    """A figure size that leaves room for the labels."""
    return _checked_picture(model).size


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


def plot_diagram(model: Model, ax: Axes | None) -> Axes:
    """Draw a phase-type or semi-Markov model."""
    return draw(_checked_picture(model), ax)


def draw(picture: Picture, ax: Axes | None) -> Axes:
    """Draw states and arrows, below any diagram that the Axes already holds."""
    ax = new_axes(ax, picture.size)
    base = ax.get_ylim()[0] - 1.15 if ax.texts and not ax.axison else 0.0
    count, causes = len(picture.states), len(picture.causes)
    height = base + (0.8 if causes else 0.5)
    places = [np.array([(i + 0.5) / count, height]) for i in range(count)]
    places += [np.array([(j + 0.5) / causes, base + 0.14]) for j in range(causes)]
    shades = [GREY] * count + [colour(j) for j in range(causes)]
    names = [
        f"{name}\nstart {p:.2g}" if 0 < p < 1 else name
        for name, p in zip(picture.states, picture.initial, strict=True)
    ]
    boxes = [
        ax.text(
            place[0], place[1], literal(name), ha="center", va="center", fontsize=9, zorder=3,
            bbox={"boxstyle": "round,pad=0.45", "fc": "white", "ec": shade, "lw": 1.5},
        )
        for place, name, shade in zip(places, [*names, *picture.causes], shades, strict=True)
    ]  # fmt: skip
    pairs = {(i, k) for i, k, _ in picture.edges}
    taken: list[Array] = []
    for i, k, label in picture.edges:
        start, end = places[i], places[k]
        if i == k:
            again = "again: " + label.replace("\n", ", ")
            ax.text(start[0], height + 0.13, again, ha="center", fontsize=8)
            continue
        straight = k >= count or (k == i + 1 and (k, i) not in pairs)
        bend = 0.0 if straight else -0.3
        arrow = {"arrowstyle": "-|>", "color": shades[k], "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": boxes[i].get_bbox_patch(), "patchB": boxes[k].get_bbox_patch()}
        ax.annotate("", tuple(end), tuple(start), arrowprops=arrow | ends, zorder=4)
        if k < count:
            spot = (start + end) / 2 + [0, 0.07 if straight else -0.75 * bend * (end - start)[0]]
        else:
            others = [(places[a], places[b]) for a, b in pairs if b >= count and (a, b) != (i, k)]
            taken.append(spot := _clear_spot(start, end, others, taken))
        ax.text(
            spot[0], spot[1], label, ha="center", va="center", fontsize=8, zorder=5,
            bbox={"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none"},
        )  # fmt: skip
    ax.text(0.5, base, picture.caption, ha="center", va="top", fontsize=8, color=GREY)
    ax.set(xlim=(0, 1), ylim=(base - 0.05, 1))
    ax.set_axis_off()
    return ax
