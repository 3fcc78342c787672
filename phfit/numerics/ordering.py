"""Reordering the rates of a Coxian without changing its distribution (Cumani's identity).

``probabilities[i]`` is the chance of leaving after exactly the first ``i + 1`` rates; further axes
ride along. An exponential of rate a is one of rate b with probability a / b, and otherwise one of
rate b followed by one of rate a. That stays non-negative whenever a <= b.
"""

import numpy as np

from phfit._types import Array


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


def descending(rates: Array, probabilities: Array) -> tuple[Array, Array]:
    """The same distribution with its rates in descending order."""
    rates, probabilities = rates.copy(), probabilities.copy()
    for placed in range(1, len(rates)):
        i = placed - 1
        while i >= 0 and rates[i] < rates[i + 1]:
            _swap(rates, probabilities, i)
            i -= 1
    return rates, probabilities


def with_idle_phase(rates: Array, probabilities: Array, rate: float) -> tuple[Array, Array]:
    """The same distribution, written with one more rate."""
    idle = np.zeros_like(probabilities[:1])
    return descending(np.append(rates, rate), np.concatenate([probabilities, idle]))
