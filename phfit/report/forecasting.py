"""The recommended model's forecast for a fleet."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._text import amount, counted
from phfit.report.compared import ComparedModel
from phfit.report.export import rounded
from phfit.report.wording import Wording

LEVEL = 0.9
_DRAWN_HORIZONS = 11


@dataclass(frozen=True)
class Forecast:
    """Tables from a fit's ``forecast``: at the user's horizons, and at enough of them to draw."""

    frame: pd.DataFrame
    curve: pd.DataFrame
    fleet_was_given: bool

    @classmethod
    def of(cls, model: ComparedModel, horizons: ArrayLike, fleet: object) -> Self:
        """Make the forecast."""
        frame = model.fit.forecast(horizons, fleet, LEVEL)
        finite = frame["horizon"][np.isfinite(frame["horizon"]) & (frame["horizon"] > 0)]
        longest = finite.max() if len(finite) else model.result.description.last_time
        curve = model.fit.forecast(np.linspace(0, longest, _DRAWN_HORIZONS), fleet, LEVEL)
        return cls(frame, curve, fleet is not None)

    @property
    def horizons(self) -> list[float]:
        """The lengths of time from now."""
        return self.frame["horizon"].unique().tolist()

    @property
    def table(self) -> pd.DataFrame:
        """By horizon and cause."""
        return self.frame.set_index(["horizon", "cause"])

    def sentence(self, wording: Wording) -> str:
        """The total at the longest horizon."""
        total = self.frame[self.frame["horizon"] == max(self.horizons)].iloc[-1]
        units = counted(self.frame.attrs["n_units"], "unit")
        which = "of the fleet" if self.fleet_was_given else "still in service"
        text = (
            f"Among the {units} {which}, {rounded(total['expected'])} failures are expected within "
            f"a further {'' if wording.unit else 'time of '}{wording.duration(total['horizon'])} "
            f"({LEVEL:.0%} prediction interval "
            f"{amount(total['lower'])} to {amount(total['upper'])})."
        )
        if total["extrapolated"] < 0.05:
            return text
        return f"{text} Of them, {total['extrapolated']:.0%} come at ages past any in the data."
