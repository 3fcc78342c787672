"""Several models' differences from the nonparametric curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from phfit.models.steps import Steps
from phfit.plotting.curves import Line
from phfit.plotting.style import GREY, cause_name, colour, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PITCH = 2.75  # from one strip's zero to the next, where a strip reaches from -1 to 1


def _round_below(value: float) -> float:
    power = 10.0 ** np.floor(np.log10(value))
    return float(max(k * power for k in (1, 2, 5) if k * power <= value * (1 + 1e-9)))


def plot_differences(ax: Axes | None, lines: Sequence[Line], steps: Steps, j: int) -> Axes:
    """One cause: a strip for each model, with its incidence less the steps', all on one scale.

    The lines hold the models' incidences at the steps' times. The steps' 95% band is shaded.
    """
    ax, observed = new_axes(ax), steps.incidence[:, j]
    gaps = [line.values[:, j] - observed for line in lines]
    reach, band = max(np.abs(gaps).max(), 1e-6), None
    if steps.lower is not None and steps.upper is not None:
        band = np.array([steps.lower[:, j], steps.upper[:, j]]) - observed
        reach = max(reach, 0.6 * np.median(np.abs(band)))
    zeros, tick = -_PITCH * np.arange(len(lines)), _round_below(reach)
    span = steps.since, steps.times[-1]
    ax.hlines(zeros, *span, color=GREY, lw=0.6)
    for line, gap, zero in zip(lines, gaps, zeros, strict=True):
        if band is not None:
            ax.fill_between(
                steps.times, *(zero + (band / reach).clip(-1, 1)), color="#e4e4e4", lw=0
            )
        ax.plot(steps.times, zero + gap / reach, color=colour(j), lw=1.2)
        place = ax.get_yaxis_transform()
        ax.text(0.01, zero + 1.08, literal(line.label), fontsize=9, va="bottom", transform=place)
    # One strip's scale serves all.
    ax.set_yticks(
        np.array([-tick, 0, tick]) / reach, [f"{-tick:+g}", "0", f"{tick:+g}"], fontsize=8
    )
    ax.set(
        ylim=(zeros[-1] - 1.15, _PITCH - 1), xlabel="time", ylabel=f"difference from {steps.name}"
    )
    ax.set_xlim(span[0], span[1] if span[1] > span[0] else None)
    ax.set_title(literal(cause_name(steps.causes[j])))
    return ax
