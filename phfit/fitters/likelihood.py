"""What all fitters by maximum likelihood share: the settings of a search, and its figures."""

import math
from numbers import Integral, Real

import numpy as np

from phfit._errors import ModelError
from phfit._limits import whole_number
from phfit._types import Array, Seed
from phfit.fitters.inference import CurveFitter
from phfit.optimize.search import Control
from phfit.results.result import Statistics


class LikelihoodFitter(CurveFitter):
    """A fitter that climbs a likelihood from several starts."""

    def __init__(
        self,
        n_starts: int | None,
        max_iter: int,
        tol: float,
        random_state: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self._check_settings()

    def _check_settings(self) -> None:
        if self.n_starts is not None:
            whole_number(self.n_starts, "n_starts", most=100_000)
        whole_number(self.max_iter, "max_iter")
        if not isinstance(self.random_state, np.random.Generator | np.random.SeedSequence | None):
            whole_number(self.random_state, "random_state", least=0)
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ModelError(
                f"n_jobs must be a number of workers, or -1 for all; got {self.n_jobs!r}."
            )
        if not isinstance(self.tol, Real) or not 0 <= self.tol < math.inf:
            raise ModelError(f"tol must be a number, at least 0; got {self.tol!r}.")

    def _control(self) -> Control:
        self._check_settings()
        seed = int(np.random.default_rng(self.random_state).integers(2**62))
        return Control(self.n_starts, self.max_iter, self.tol, seed, self.n_jobs, self.progress)

    @property
    def _statistics(self) -> Statistics:
        statistics = self._fitted.statistics
        assert statistics is not None
        return statistics

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of the exact rows, in the data's own unit of time."""
        return self._statistics.log_likelihood

    @property
    def n_parameters_(self) -> float:
        """The number of free parameters; of a smoothed or combined fit, the effective number."""
        return self._statistics.n_parameters

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return self._fitted.criteria()["AIC"]

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
        return self._fitted.criteria()["BIC"]

    @property
    def converged_(self) -> bool:
        """Whether the winning start converged."""
        return self._statistics.converged

    @property
    def history_(self) -> Array:
        """The winning start's log-likelihood by iteration."""
        return self._statistics.history.copy()

    @property
    def n_starts_(self) -> int:
        """The number of starts at the final order."""
        return self._statistics.n_starts

    @property
    def n_starts_at_best_(self) -> int:
        """How many of them reached the best value."""
        return self._statistics.n_at_best


def control_of(fitter: LikelihoodFitter) -> Control:
    """A fitter's settings for a search, checked, with its seed drawn."""
    return fitter._control()
