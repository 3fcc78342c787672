"""What a data set holds, in numbers and in words."""

from dataclasses import dataclass, replace

from phfit._text import amount, counted, listed
from phfit._types import Label
from phfit.data.observations import Observations


@dataclass(frozen=True)
class Description:
    """The facts about the data that a fit keeps.

    Counts are sums of weights. In a survey they are effective numbers, and ``survey_scale`` times
    as many in the population.
    """

    n_rows: int
    causes: tuple[Label, ...]
    events: tuple[float, ...]
    n_unknown: float
    n_censored: float
    n_intervals: float
    n_delayed: float
    censoring_labels: tuple[Label, ...]
    first_entry: float
    last_time: float
    resolution: float | None
    time_unit: str | None
    rounding: str = "up"
    survey_scale: float | None = None

    @classmethod
    def of(cls, data: Observations) -> "Description":
        """Count the observations."""
        *events, unknown, censored = data.counts().tolist()
        return cls(
            len(data),
            data.causes,
            tuple(events),
            unknown,
            censored,
            0.0 if data.lower is None else float(data.weight @ (data.lower < data.time)),
            0.0
            if data.entry is None
            else float(data.weight @ ((data.entry > 0) & data.first_and_last[0])),
            data.censoring_labels,
            0.0 if data.entry is None else float(data.entry.min()),
            float(data.upper.max()),
            data.resolution,
            data.time_unit,
            data.rounding,
            data.survey_scale,
        )

    @property
    def n_events(self) -> float:
        """The failures, of known cause or not."""
        return sum(self.events) + self.n_unknown

    @property
    def n_units(self) -> float:
        """The sample size."""
        return self.n_events + self.n_censored

    def in_population(self) -> "Description":
        """The counts as sums of the weights that were given."""
        if (scale := self.survey_scale) is None:
            return self
        return replace(
            self,
            events=tuple(scale * count for count in self.events),
            n_unknown=scale * self.n_unknown,
            n_censored=scale * self.n_censored,
            n_intervals=scale * self.n_intervals,
            n_delayed=scale * self.n_delayed,
            survey_scale=None,
        )

    def _rounding_sentence(self, step: float) -> str:
        interval = {
            "up": f"(t - {step:g}, t]",
            "down": f"[t, t + {step:g})",
            "nearest": f"(t - {step / 2:g}, t + {step / 2:g}]",
        }
        return f"A recorded event time t was read as {interval[self.rounding]}."

    def sentences(self, unit: str = "unit") -> list[str]:
        """The description, always saying which label was read as censored."""
        if self.survey_scale not in (None, 1):
            return [
                *self.in_population().sentences(unit),
                f"The survey weights carry the information of {counted(self.n_events, 'event')}. "
                "The log-likelihood, AIC and BIC are on that scale.",
            ]
        counts = [f"{c!r}: {amount(n)}" for c, n in zip(self.causes, self.events, strict=True)]
        if self.n_unknown:
            counts.append(f"unknown cause: {amount(self.n_unknown)}")
        rows = "" if self.n_rows == self.n_units else f" in {counted(self.n_rows, 'row')}"
        last = f"{self.last_time:,.6g}" + (f" {self.time_unit}" if self.time_unit else "")
        text = [
            f"{counted(self.n_units, unit)}{rows}, followed up to time {last}, with "
            f"{counted(self.n_events, 'event')} ({', '.join(counts)}).",
            f"The label {listed(self.censoring_labels)} was read as censored: "
            f"{counted(self.n_censored, unit)}."
            if self.n_censored
            else "No label was read as censored.",
        ]
        if self.n_intervals:
            text.append(f"{amount(self.n_intervals)} events are known only to lie in an interval.")
        if self.resolution:
            text.append(self._rounding_sentence(self.resolution))
        if self.n_delayed:
            text.append(f"{counted(self.n_delayed, unit)} entered late.")
        return text
