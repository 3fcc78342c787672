"""The hazard ratios of a parametric fit, as a table and as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.additive.effects import Effect, Effects
from phfit.fitters.diagnostics import Diagnostics
from phfit.inference.bands import normal_quantile
from phfit.models.checks import as_times
from phfit.parametric.result import FitResult
from phfit.plotting.smooth_effects import RatioCurve, plot_ratio_curves
from phfit.plotting.style import Colours
from phfit.terms.base import HAZARD
from phfit.terms.effect_names import effect_names
from phfit.terms.linear import Linear
from phfit.terms.raw import has_raw_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _TABULATED_STRIDE = 9, 16


def _curve(effect: Effect, level: float) -> RatioCurve:
    arm = normal_quantile(level) * effect.errors
    with np.errstate(over="ignore"):
        ratios = np.exp([effect.logs, effect.logs - arm, effect.logs + arm])
    return RatioCurve(effect.term, effect.axis, effect.values, ratios, trend=effect.trend)


def _constant_curve(result: FitResult, name: str, times: Array, level: float) -> RatioCurve:
    assert result.covariates is not None
    suffixes = ["" if result.covariates.shared else f", {cause}" for cause in result.causes]
    rows = result.summary.reindex([f"hazard[{name}{suffix}]" for suffix in suffixes])
    logs, errors = (np.tile(rows[key], (len(times), 1)) for key in ("estimate", "se"))
    curve = _curve(Effect(name, "time", times, logs, errors), level)
    # An estimate that runs off has no error, but may have a limit on one side.
    given = rows[["ratio", "ratio_lower", "ratio_upper"]].to_numpy().T[:, None]
    return curve._replace(ratios=np.where(np.isnan(errors), given, curve.ratios))


def _curves(
    result: FitResult, times: Array, level: float, stride: int
) -> tuple[list[RatioCurve], list[RatioCurve]]:
    """The ratios against time, and those against a covariate's values."""
    if (covariates := result.covariates) is None or HAZARD not in covariates.roles:
        raise ModelError("This fit has no hazard ratios. Fit with hazard_formula=.")
    varying, by_value = {}, []
    if covariates.penalised:
        effects = Effects(result)
        varying = {name: _curve(effect, level) for name, effect in effects.over_time(times)}
        by_value = [_curve(effect, level) for effect in effects.over_values(stride)]
    linear = (x for x in covariates.terms if isinstance(x, Linear) and x.acts_on == HAZARD)
    names = [name for term in linear for name in term.names]
    return [varying.get(x) or _constant_curve(result, x, times, level) for x in names], by_value


def drawn_curves(
    result: FitResult, terms: str | Sequence[str] | None = None, level: float = 0.95
) -> list[RatioCurve]:
    """The panels of ``plot_effects``. A number's ratio is for a step of about its spread."""
    description, covariates = result.description, result.covariates
    times = np.array([description.first_entry, description.last_time])
    if covariates is not None and covariates.penalised:
        times = Effects(result).period_middles()
    by_time, by_value = _curves(result, times, level, 1)
    assert covariates is not None
    curves = {curve.title: curve for curve in by_value}
    for curve, name in zip(by_time, effect_names(covariates, HAZARD).values(), strict=True):
        change = f"({str(name).partition(': ')[2]})" * bool(name.change)
        curves[curve.title] = curve._replace(ratios=curve.ratios**name.step, change=change)
    if terms is None:
        names = sorted(curves, key=lambda x: not np.ptp(curves[x].ratios[0], axis=0).any())
        ranked = Effects(result).importance().index if has_raw_columns(covariates) else []
        terms = [name for name in dict.fromkeys([*ranked, *names]) if name in curves][:_MOST_PANELS]
    chosen = [terms] if isinstance(terms, str) else list(terms)
    if not chosen or not set(chosen) <= curves.keys():
        raise ModelError(f"terms must be among {listed(curves, 30) or 'none'}; got {terms!r}.")
    return [curves[name] for name in chosen]


class HazardRatios(Diagnostics):
    """What each covariate does to the hazards."""

    def hazard_ratios(self, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """Each term's hazard ratio at some times, with pointwise limits.

        Parameters
        ----------
        times : array_like
        level : float

        Returns
        -------
        pandas.DataFrame
            The columns term, cause, time, ratio, lower and upper. A plain column's ratio is for
            one unit more, and that of ``tv(x)`` includes x itself. ``s(x)``, ``re(g)`` and raw
            columns have a row for each of some values, in the further column ``value``, against
            an average unit or group and averaged over time.

        Examples
        --------
        >>> import phfit
        >>> fit = phfit.AutoFitter().fit(phfit.datasets.load_mgus2(), hazard_formula="tv(age)")
        >>> fit.hazard_ratios([1, 120]).query("cause == 2").round(2)
              term  cause   time  ratio  lower  upper
        2  tv(age)      2    1.0   1.02   1.00   1.03
        3  tv(age)      2  120.0   1.09   1.08   1.11
        """
        result, tables = self._fit, []
        points = as_times(times, result.description.time_unit)
        by_time, by_value = _curves(result, points, level, _TABULATED_STRIDE)
        causes = pd.Series(result.causes).to_numpy()
        for k, curve in enumerate(by_time + by_value):
            has_values = k >= len(by_time)
            shape = len(causes), len(curve.values) if has_values else 1, len(points)
            cause, value, time = np.indices(shape).reshape(3, -1)
            ratios = curve.ratios[:, value if has_values else time, cause]
            table = {"term": curve.title, "cause": causes[cause], "time": points[time]}
            table |= dict(zip(("ratio", "lower", "upper"), ratios, strict=True))
            tables.append(
                pd.DataFrame(table | ({"value": curve.values[value]} if has_values else {}))
            )
        if not tables:
            raise ModelError("Strata and offsets have no hazard ratios, and this fit has no more.")
        return pd.concat(tables, ignore_index=True)

    def plot_effects(
        self,
        terms: str | Sequence[str] | None = None,
        axes: "Sequence[Axes] | None" = None,
        *,
        level: float = 0.95,
        color: Colours | None = None,
    ) -> Array:
        """Draw each of `hazard_ratios` with its band: against time, or against a column's values.

        A number's ratio against time is drawn for a round step, which its axis states.

        Parameters
        ----------
        terms : str or list of str, optional
            As `hazard_ratios` names them. By default at most nine: those that are not constant
            first, and raw columns in order of importance.
        axes : sequence of matplotlib Axes, optional
            One for each term.
        level : float
        color
            As for `plot`.

        Returns
        -------
        numpy.ndarray of matplotlib Axes
        """
        curves = drawn_curves(self._fit, terms, level)
        return plot_ratio_curves(curves, self._fit.causes, axes, color)
