"""Failure modes that act independently."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType

import numpy as np

from phfit._errors import ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.hazards.model import HazardModel
from phfit.models.laws import Fixed, Law, checked_sojourn


def _log_hazards(laws: tuple[Law, ...], u: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        times = np.exp(u)
        density = np.column_stack([law.logpdf(times) for law in laws])
        cumulative = np.column_stack([-law.logsf(times) for law in laws])
        rate = np.nan_to_num(density + cumulative + u[:, None], nan=-np.inf, neginf=-np.inf)
        # Far out, that sum cancels to noise. The slope of log H gives the hazard there.
        for j in np.flatnonzero((far := (cumulative > 1e6) & (cumulative < 1e300)).any(axis=0)):
            later = -laws[j].logsf(times[far[:, j]] * np.exp(1e-4))
            own = cumulative[far[:, j], j]
            rate[far[:, j], j] = np.log(own * np.log(later / own) / 1e-4)
        return np.minimum(rate, 700), np.log(cumulative)


class IndependentRisks(HazardModel):
    """Each cause has a latent failure time of its own, and a unit fails at the first of them.

    Parameters
    ----------
    laws : dict
        ``{cause: law}``, where a law is a frozen continuous ``scipy.stats`` distribution.

    References
    ----------
    Tsiatis, A. (1975). A nonidentifiability aspect of the problem of competing risks.
    Proceedings of the National Academy of Sciences 72, 20-22.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import expon, weibull_min
    >>> laws = {"wear": weibull_min(3, scale=1000), "shock": expon(scale=4000)}
    >>> model = phfit.IndependentRisks(laws)
    >>> round(model.mean()), round(model.without("shock").mean())
    (790, 893)
    """

    _laws: dict[Label, Law]

    def __init__(self, laws: Mapping[Label, object]) -> None:
        if not isinstance(laws, Mapping) or not laws:
            raise ModelError("laws must be a dict {cause: law}.")
        checked = {cause: checked_sojourn(law, f"{cause!r}", False) for cause, law in laws.items()}
        if any(isinstance(law, Fixed) for law in checked.values()):
            raise ModelError("Each law must be a continuous scipy.stats law, not a fixed time.")
        super().__init__(tuple(checked), partial(_log_hazards, tuple(checked.values())))
        self._freeze(_laws=checked)

    def __repr__(self) -> str:
        return f"<IndependentRisks: causes {list(self.causes)}>"

    @property
    def laws(self) -> Mapping[Label, Law]:
        """``{cause: law}`` of the latent times."""
        return MappingProxyType(self._laws)

    def without(self, *causes: Label) -> "IndependentRisks":
        """Life as it would be if some causes were designed away.

        This rests on the causes being independent, which no table of times and causes can check.

        Parameters
        ----------
        *causes : label
            The causes to leave out.

        Returns
        -------
        IndependentRisks
        """
        for cause in causes:
            self._cause_index(cause)
        if not (kept := {c: law for c, law in self._laws.items() if c not in causes}):
            raise ModelError(f"At least one of the causes {listed(self.causes)} must stay.")
        return IndependentRisks(kept)

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        latent = np.array([law.rvs(size=n, random_state=generator) for law in self._laws.values()])
        return latent.min(axis=0), latent.argmin(axis=0)
