"""The classical model: one law for each failure mode."""

from collections.abc import Mapping
from typing import Self

from phfit._errors import ModelError
from phfit._text import listed
from phfit._types import Label, Seed
from phfit.data.causes import label_key
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.fitters.base import cloned
from phfit.fitters.paths import PathFitter
from phfit.hazards.independent_family import LAWS, IndependentFamily
from phfit.models.family import Family
from phfit.models.sojourns import law_names
from phfit.multistate.process import Move
from phfit.optimize.search import Candidates, Control, Optimum, plain_search
from phfit.terms.base import ODDS
from phfit.terms.covariates import Covariates


class IndependentRisksFitter(PathFitter):
    """Fit one law to each cause, as if each had a latent failure time of its own.

    A unit fails at the first of those times. With Weibull laws this is the classical model of
    reliability engineering. The incidences and the survival need only the hazards to have these
    forms. Reading a law as the life of one mode alone, as ``model_.without`` does, also needs the
    modes to be independent, which the data cannot check.

    ``formula`` stretches each latent time, as an accelerated failure time model does, and
    ``hazard_formula`` multiplies each hazard. There is no ``cause_formula``.

    Parameters
    ----------
    law : str or dict
        "weibull", "lognormal", "gamma" or "exponential". A dict gives one by cause, and "weibull"
        to the rest. A lognormal's scale is its median and its shape is sigma.
    n_starts, max_iter, tol, random_state, n_jobs, progress
        As for `CoxianFitter`. There are at most three starts, none of them random.

    Attributes
    ----------
    model_ : IndependentRisks
        The other attributes are those of `CoxianFitter`.

    Examples
    --------
    >>> import phfit
    >>> cages = phfit.datasets.load_bearing_cage()
    >>> fit = phfit.IndependentRisksFitter("weibull").fit(cages, weights_col="count")
    >>> fit.summary["estimate"].round(2).tolist()
    [11792.18, 2.04]
    """

    _file_name = "IndependentRisksFitter"

    def __init__(
        self,
        law: str | Mapping[Label, str] = "weibull",
        *,
        n_starts: int | None = None,
        max_iter: int = 2000,
        tol: float = 1e-9,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.law = law
        super().__init__(n_starts, max_iter, tol, random_state, n_jobs, progress)

    def _check_settings(self) -> None:
        super()._check_settings()
        for law in self.law.values() if isinstance(self.law, Mapping) else [self.law]:
            if not isinstance(law, str) or law not in LAWS:
                raise ModelError(f"law must be one of {listed(LAWS)}; got {law!r}.")

    def _laws(self, causes: tuple[Label, ...]) -> tuple[str, ...]:
        if not isinstance(self.law, Mapping):
            return (self.law,) * len(causes)
        keys = [label_key(cause) for cause in causes]
        if strange := [name for name in self.law if label_key(name) not in keys]:
            raise ModelError(f"law names {listed(strange)}, but the causes are {listed(causes)}.")
        given = {label_key(name): law for name, law in self.law.items()}
        return tuple(
            self.law.get(cause, given.get(key, "weibull"))
            for cause, key in zip(causes, keys, strict=True)
        )

    def _for_state(self, state: Label, moves: list[Move]) -> Self:
        targets = tuple(dict.fromkeys(target for _, target in moves))
        laws = dict(zip(targets, self._laws(targets), strict=True))
        return cloned(self, law={end: laws[end] for source, end in moves if source == state})

    def _title(self, family: Family) -> str:
        assert isinstance(family, IndependentFamily)
        return f"Independent {law_names(family.laws)} hazards"

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        family = IndependentFamily(causes, self._laws(causes), terms.span()[1])
        return plain_search(family, terms, control, 3)

    def _optimum(
        self,
        data: Observations,
        covariates: Covariates | None,
        control: Control,
        smaller: Optimum | None,
    ) -> Optimum:
        if covariates is not None and ODDS in covariates.roles:
            raise ModelError(
                "Independent risks have no odds of their own between causes, so they take no "
                "cause_formula. Use formula= or hazard_formula=, or SemiMarkovFitter(1)."
            )
        return super()._optimum(data, covariates, control, smaller)
