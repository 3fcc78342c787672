"""One law for each cause's latent failure time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from phfit._record import Record
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.hazards.family import HazardFamily
from phfit.hazards.independent_model import IndependentRisks
from phfit.hazards.model import LogHazards
from phfit.models.base import Model
from phfit.models.curves import Curves, Pullback
from phfit.models.family import beyond
from phfit.models.laws import Law
from phfit.models.parameters import AT_BOUND, FREE, POSITIVE, Parameter
from phfit.models.sojourns import SOJOURNS

LAWS = ("weibull", "lognormal", "gamma", "exponential")
_LOG_SHARPNESS = np.log([0.02, 500.0])
_FARTHEST = 300.0  # in log time, of a scale from the data


def _hazards_and_slopes(kind: str, u: Array, k: Array) -> Array:
    """log g and log H at u = log(t / scale), then their slopes in u, then those in log k."""
    if SOJOURNS[kind].logs is SOJOURNS["weibull"].logs:  # the general form cancels far out
        z, slope = k * u, np.broadcast_to(k, u.shape)
        return np.array([[np.log(k) + z, z], [slope, slope], [1 + z, z]])
    found = SOJOURNS[kind].logs(np.minimum(u, 200) if kind == "gamma" else u, k)
    cumulative = np.where(found.cdf < -30, found.cdf, np.log(np.maximum(-found.sf, 1e-300)))
    rate = np.where(found.sf > -1e8, found.g - found.sf, cumulative)
    hazard, power = np.exp(np.minimum(rate, 600)), np.exp(rate - cumulative)
    by_k = found.g_by_k + hazard * found.cdf_by_k, power * found.cdf_by_k
    return np.array([[rate, cumulative], [found.g_by_u + hazard, power], by_k])


@dataclass(frozen=True)
class IndependentFamily(HazardFamily):
    """Theta is the log scales, then the log sharpnesses of the laws that have a shape."""

    kind = "independent_risks"

    causes: tuple[Label, ...]
    laws: tuple[str, ...]
    typical_time: float

    @cached_property
    def _powers(self) -> Array:
        return np.array([SOJOURNS[law].power for law in self.laws])

    @property
    def n_parameters(self) -> int:
        return len(self.laws) + int(np.count_nonzero(self._powers))

    def _unpacked(self, theta: Array) -> tuple[Array, Array]:
        log_sharpness = np.zeros(len(self.laws))
        log_sharpness[self._powers != 0] = theta[len(self.laws) :]
        return theta[: len(self.laws)], log_sharpness

    def _frozen(self, log_scales: Array, log_sharpness: Array) -> dict[Label, Law]:
        shapes, scales = np.exp([log_sharpness * self._powers, log_scales]).tolist()
        parts = zip(self.causes, self.laws, shapes, scales, strict=True)
        return {cause: SOJOURNS[law].law(shape, scale) for cause, law, shape, scale in parts}

    def model(self, theta: Array) -> IndependentRisks:
        return IndependentRisks(self._frozen(*self._unpacked(theta)))

    def unit_model(
        self, theta: Array, baseline: Model, hazards: LogHazards, shift: Array, ratio: Array
    ) -> Model:
        log_scales, log_sharpness = self._unpacked(theta)
        if any(
            r and law in ("lognormal", "gamma") for r, law in zip(ratio, self.laws, strict=True)
        ):
            return super().unit_model(theta, baseline, hazards, shift, ratio)
        # A multiple of a Weibull hazard is a Weibull hazard.
        log_scales = log_scales + shift - ratio / np.exp(log_sharpness)
        return IndependentRisks(self._frozen(log_scales, log_sharpness))

    def hazard_curves(self, log_times: Array) -> Curves:
        def evaluate(theta: Array) -> tuple[Array, Pullback]:
            parts = zip(self.laws, *self._unpacked(theta), strict=True)
            found = np.stack(
                [_hazards_and_slopes(law, log_times - s, np.exp([k])) for law, s, k in parts],
                axis=2,
            )

            def pull(outer: Array) -> Array:
                by_u, by_k = np.where(outer != 0, found[1:] * outer, 0).sum(axis=(1, 3))
                return np.append(-by_u, by_k[self._powers != 0])

            return found[0], pull

        return evaluate

    def _past_range(self, theta: Array, margin: float = 0) -> Array:
        count = len(self.laws)
        scales = beyond(
            theta[:count] - np.log(self.typical_time), margin - _FARTHEST, _FARTHEST - margin
        )
        low, high = _LOG_SHARPNESS
        return np.append(scales, beyond(theta[count:], low + margin, high - margin))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        excess = self._past_range(theta)
        return 1e4 * float(excess @ excess), 2e4 * excess

    def directions(self, theta: Array) -> Array:
        return np.eye(len(theta))[:, self._past_range(theta, 1e-3) == 0]

    def starts(self, terms: Terms, generator: np.random.Generator) -> Iterator[Array]:
        # Each law gets a sharpness, and the scale at which it has its cause's crude hazard.
        late = terms.event_quantiles(np.array([0.7]))[0]
        reached = np.minimum(terms.crude_rate() * terms.cause_shares() * late, 3)
        for sharpness in (1.0, 1 / terms.log_time_sd(), 0.5):
            k = np.where(self._powers == 0, 1, sharpness)
            lognormal = np.array(self.laws) == "lognormal"
            lead = np.where(lognormal, ndtri(-np.expm1(-reached)), np.log(reached)) / k
            scales = [
                SOJOURNS[law].log_scale_for(late, own)
                for law, own in zip(self.laws, k, strict=True)
            ]
            yield np.append(scales - lead, np.log(k)[self._powers != 0])

    def metric(self, theta: Array, terms: Terms) -> Array:
        shares, sharpness = terms.cause_shares(), np.exp(self._unpacked(theta)[1])
        diagonal = np.append(1 / sharpness**2 / shares, 1 / shares[self._powers != 0])
        return np.diag(diagonal / terms.n_events)

    def parameters(self, theta: Array) -> list[Parameter]:
        shaped = self._powers != 0
        names = [f"scale[{cause}]" for cause in self.causes]
        names += [f"shape[{cause}]" for cause, has in zip(self.causes, shaped, strict=True) if has]
        values = np.exp(theta * np.append(np.ones(len(shaped)), self._powers[shaped]))
        return [
            Parameter(name, value, POSITIVE, AT_BOUND if excess else FREE)
            for name, value, excess in zip(
                names, values, self._past_range(theta, 1e-3), strict=True
            )
        ]

    def coordinates(self, values: Array) -> Array:
        return np.log(values) / np.append(np.ones(len(self.laws)), self._powers[self._powers != 0])

    def embed(self, other: Self, theta: Array) -> Array:
        return theta

    def specification(self) -> dict[str, object]:
        return {"laws": self.laws, "typical_time": self.typical_time}

    @classmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        laws = record.texts("laws", len(causes))
        record.require(set(laws) <= set(LAWS), "laws", f"some of {listed(LAWS)}")
        return cls(causes, laws, record.number("typical_time", 1e-300))

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        if not (held := [p.name for p in self.parameters(theta) if p.status == AT_BOUND]):
            return []
        return [
            f"{', '.join(held)} has no finite estimate and was stopped at a bound, so do not trust "
            "this log-likelihood or AIC. That cause's events may be too few, or tied at one time: "
            'give it the law "exponential", or use resolution= if times are rounded.'
        ]

    def remarks(self, theta: Array) -> list[str]:
        if len(self.causes) == 1:
            return []
        return [
            "Each law describes a cause as if it acted alone. That reading rests on independence, "
            "which the data cannot check; the incidences and the survival do not."
        ]
