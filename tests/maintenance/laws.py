"""Models for the tests of maintenance, among them one that has public methods and nothing else."""

import numpy as np
from scipy import integrate, optimize

import phfit
from phfit.models.base import Model


def single(law):
    return phfit.SemiMarkov({"new": 1}, {("new", "failed"): (1, law)})


class WeibullAndExponential(Model):
    """Independent risks: a Weibull of shape 3 and scale 1000, and an exponential of mean 4000."""

    causes = ("wear", "shock")

    def survival(self, t):
        t = np.atleast_1d(t)
        return np.exp(-((t / 1000) ** 3) - t / 4000)

    def cumulative_incidence(self, t):
        t, (nodes, weights) = np.minimum(t, 4000), np.polynomial.legendre.leggauss(60)
        shock = t * (self.survival(np.outer(t, nodes + 1) / 2) @ weights) / 8000
        return np.column_stack([1 - self.survival(t) - shock, shock])

    def cause_probabilities(self):
        return self.cumulative_incidence([4000])[0]

    def mean(self):
        return integrate.quad(lambda t: self.survival(t)[0], 0, 4000)[0]

    def quantile(self, q):
        return optimize.brentq(lambda t: self.survival(t)[0] - 1 + q, 0, 4000)
