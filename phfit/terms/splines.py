"""formulaic's B-spline, continued past the range of the fitted rows."""

from functools import cache
from typing import TYPE_CHECKING, cast

import numpy as np

from phfit._errors import DataWarning, warn
from phfit._text import counted
from phfit._types import Array

if TYPE_CHECKING:
    from collections.abc import Callable

_NEAR = 0.1  # of the fitted range; held-out rows commonly lie so far outside it
_STEP = 1e-6


@cache
def continued_b_spline() -> object:
    """``bs``, which for new rows goes on along its tangents, as a natural spline does."""
    from formulaic.transforms import basis_spline, stateful_transform

    basis = cast("Callable[..., dict[int, Array]]", basis_spline)

    def bs(x: Array, *args: object, _state: dict[str, float], **keywords: object) -> object:
        if "knots" not in _state or "extrapolation" in keywords or len(args) > 6:
            return basis(x, *args, _state=_state, **keywords)
        low, high, given = _state["lower_bound"], _state["upper_bound"], np.asarray(x, float)
        inside = np.clip(given, low, high)
        columns = basis(inside, *args, _state=_state, **keywords)
        beyond = (given - inside) / (high - low)
        if beyond.any():
            nearby = inside - np.sign(beyond) * _STEP * (high - low)
            for key, before in basis(nearby, *args, _state=_state, **keywords).items():
                columns[key] += (columns[key] - before) * np.abs(beyond) / _STEP
        if far := int((np.abs(beyond) > _NEAR).sum()):
            warn(
                f"A B-spline of {getattr(x, 'name', None) or 'a covariate'} was fitted from "
                f"{low:g} to {high:g}, and continued as a straight line for {counted(far, 'row')} "
                f"far outside that, up to {given[np.nanargmax(np.abs(beyond))]:g}. The data cannot "
                "check such predictions.",
                DataWarning,
            )
        return columns

    return stateful_transform(bs)
