"""Reordering the rates of a Coxian without changing its distribution (Cumani's identity).

``probabilities[i]`` is the chance of leaving after exactly the first ``i + 1`` rates; further axes
ride along. An exponential of rate a is one of rate b with probability a / b, and otherwise one of
rate b followed by one of rate a. That stays non-negative whenever a <= b.
"""

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit
from phfit.numerics.lanes import short_loops


def _swap(rates: Array, probabilities: Array, i: int) -> None:
    first, second = rates[i], rates[i + 1]
    probabilities[i + 1] += probabilities[i] * ((second - first) / second)
    probabilities[i] *= first / second
    rates[i], rates[i + 1] = second, first


def moved(rates: Array, probabilities: Array, source: int, target: int) -> tuple[Array, Array]:
    """The same distribution with one rate moved. Probabilities may turn negative."""
    rates, probabilities = rates.copy(), probabilities.copy()
    for i in range(source, target) if source < target else range(source - 1, target - 1, -1):
        _swap(rates, probabilities, i)
    return rates, probabilities


@jit
def _sort(all_rates: Array, all_probabilities: Array) -> None:
    """Swap until the rates [law, phase] descend, with the probabilities [law, phase, cause]."""
    short_loops()
    for law in range(len(all_rates)):
        rates, probabilities = all_rates[law], all_probabilities[law]
        for placed in range(1, len(rates)):
            i = placed - 1
            while i >= 0 and rates[i] < rates[i + 1]:
                first, second = rates[i], rates[i + 1]
                for j in range(probabilities.shape[1]):
                    probabilities[i + 1, j] += probabilities[i, j] * ((second - first) / second)
                    probabilities[i, j] *= first / second
                rates[i], rates[i + 1] = second, first
                i -= 1


def descending(rates: Array, probabilities: Array) -> tuple[Array, Array]:
    """The same distribution with its rates in descending order. Several may share a first axis."""
    rates, probabilities = (np.array(part, float, order="C") for part in (rates, probabilities))
    if rates.size:
        by_law = rates.reshape(-1, rates.shape[-1])
        _sort(by_law, probabilities.reshape(*by_law.shape, -1))
    return rates, probabilities


@jit
def _pool(all_means: Array, all_weights: Array, all_starts: Array) -> None:
    """Pool adjacent violators. A run's mean and weight are kept at its first place."""
    short_loops()
    for row in range(len(all_means)):
        means, weights, starts = all_means[row], all_weights[row], all_starts[row]
        runs = 0
        for i in range(len(means)):
            starts[runs], runs = i, runs + 1
            while runs > 1 and means[starts[runs - 2]] > means[starts[runs - 1]]:
                early, late, runs = starts[runs - 2], starts[runs - 1], runs - 1
                total = weights[early] * means[early] + weights[late] * means[late]
                weights[early] += weights[late]
                means[early] = total / weights[early]
        for i in range(len(means) - 1, -1, -1):
            runs = runs - 1 if i < starts[runs - 1] else runs
            means[i] = means[starts[runs - 1]]


def isotonic(means: Array, weights: Array) -> Array:
    """The rising sequence nearest to each row of ``means``, by weighted least squares."""
    means, weights = (np.array(part, float, order="C") for part in (means, weights))
    _pool(means, weights, np.empty(means.shape, np.intp))
    return means


def with_idle_phase(rates: Array, probabilities: Array, rate: float) -> tuple[Array, Array]:
    """The same distribution, written with one more rate."""
    idle = np.zeros_like(probabilities[:1])
    return descending(np.append(rates, rate), np.concatenate([probabilities, idle]))
