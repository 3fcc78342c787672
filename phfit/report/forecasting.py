"""The recommended model's forecast for a fleet."""

from dataclasses import dataclass
from typing import Self

import pandas as pd
from numpy.typing import ArrayLike

from phfit._text import amount, counted
from phfit.report.compared import ComparedModel
from phfit.report.export import rounded
from phfit.results.forecasts import forecast

LEVEL = 0.9


@dataclass(frozen=True)
class Forecast:
    """A table from a fit's ``forecast``, and whether the fleet was the user's own."""

    frame: pd.DataFrame
    fleet_was_given: bool

    @classmethod
    def of(cls, model: ComparedModel, horizons: ArrayLike, fleet: object) -> Self:
        """Make the forecast."""
        return cls(forecast(model.fit, horizons, fleet, LEVEL), fleet is not None)

    @property
    def horizons(self) -> list[float]:
        """The lengths of time from now."""
        return self.frame["horizon"].unique().tolist()

    @property
    def table(self) -> pd.DataFrame:
        """By horizon and cause."""
        return self.frame.set_index(["horizon", "cause"])

    @property
    def sentence(self) -> str:
        """The total at the longest horizon."""
        total = self.frame[self.frame["horizon"] == max(self.horizons)].iloc[-1]
        units = counted(self.frame.attrs["n_units"], "unit")
        which = "of the fleet" if self.fleet_was_given else "still in service"
        text = (
            f"Among the {units} {which}, {rounded(total['expected'])} failures are expected within "
            f"a further time of {total['horizon']:g} ({LEVEL:.0%} prediction interval "
            f"{amount(total['lower'])} to {amount(total['upper'])})."
        )
        if total["extrapolated"] < 0.05:
            return text
        return f"{text} Of them, {total['extrapolated']:.0%} come at ages past any in the data."
