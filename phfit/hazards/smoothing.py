"""How smooth each cause's hazard is, as the data say.

A log hazard is a line in log time, which is a Weibull law, plus a Gaussian departure from it. The
departure may be of three kinds, and of any size. The data are tallied in narrow cells of time, on
which the likelihood is Poisson, so that the marginal likelihood of each kind and size costs a few
Newton steps however many rows there are. See docs/theory/auto.md.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.hazards.spline import NO_ONSET, SplineFamily
from phfit.hazards.spline_basis import SplineBasis
from phfit.numerics.compression import merge_ties
from phfit.numerics.kinds import EXACT, INTERVAL

_KNOTS, _OUTER_KNOTS, _CELLS_IN_SPAN = 50, 3, 3
_SIZES = 2.0 ** np.arange(-4, 4)  # of a departure: its root mean square over the failures
_LEVEL_PRIOR, _SLOPE_PRIOR = 10.0, 2.0  # standard deviations, the second for each spread of log T
_LEAST_SPREAD = 1e-3
_DEEPEST_FALL = 5.0  # of a log hazard past the data
_HOPELESS = 10.0  # a fall in the log marginal likelihood at which larger sizes are not tried
_NEGLIGIBLE = 0.01  # the information, against the prior's, of a direction that is left out
_EM_ROUNDS = 50


def _failure_times(terms: Terms) -> tuple[Array, Array]:
    """The failures' distinct log times, taking an interval at its middle, and their weights."""
    middle = np.where(terms.kind == INTERVAL, (terms.time + terms.lower) / 2, terms.time)
    times, weights = merge_ties(middle[terms.is_event], terms.weight[terms.is_event])
    return np.log(times), weights


def _spread(logs: Array, weights: Array) -> float:
    """The standard deviation of log times, at most 1, and drawn towards 1 if they are few."""
    variance = np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights)
    trust = max(weights.sum() - 1, 0) / (weights.sum() + 1)
    return float(np.clip(np.sqrt(variance), _LEAST_SPREAD, 1) ** trust)


def _knots(terms: Terms) -> Array:
    """Knots that are evenly spaced in the mean of log time, time, and the failures' rank."""
    logs, weights = _failure_times(terms)
    spread = _spread(logs, weights)
    low = logs[0]
    high = max(float(np.log(terms.time.max())), low + spread)
    passed = np.cumsum(weights)
    # The levels avoid simple fractions, at which the rounding of a sum could change the quantile.
    chosen = np.unique(np.searchsorted(passed, np.linspace(1e-9, 1 - 1e-8, _KNOTS) * passed[-1]))
    grid = np.union1d(np.linspace(low, high, 400), logs[chosen])
    ranks = np.interp(grid, logs[chosen], (passed - weights / 2)[chosen] / passed[-1])
    times = np.exp(grid - high)
    scale = (grid - low) / (high - low) + (times - times[0]) / (1 - times[0]) + ranks - ranks[0]
    inner = np.interp(np.linspace(0, scale[-1], _KNOTS), scale, grid)
    # Knots that crowd round tied times would let the hazard grow a spike there.
    inner = inner[np.diff(inner, prepend=-np.inf) > 1e-3 * spread]
    outer = spread * np.arange(1, _OUTER_KNOTS + 1)
    return np.concatenate([inner[0] - outer[::-1], inner, inner[-1] + outer])


def inner_knots(basis: SplineBasis) -> Array:
    """The knots from the first failure to the last time."""
    return basis.knots[_OUTER_KNOTS:-_OUTER_KNOTS]


class _Cells:
    """Cells of time from 0 to the last knot, and the terms as counts and exposures in them."""

    def __init__(self, terms: Terms, basis: SplineBasis) -> None:
        steps = np.arange((len(basis.knots) - 1) * _CELLS_IN_SPAN + 1) / _CELLS_IN_SPAN
        self._edges = np.append(0, np.exp(np.interp(steps, range(len(basis.knots)), basis.knots)))
        self.widths = np.diff(self._edges)
        self.log_times = np.log(self._edges[1:] - self.widths / 2)
        self.matrix = basis.matrix(self.log_times)
        self._exposure = np.zeros(len(self.widths))
        self._exact = np.zeros((terms.n_causes + 1, len(self.widths)))
        self._intervals = []
        for kind, cause, span in terms.groups:
            ends, weight = self._locate(terms.time[span]), terms.signed_weight[span]
            if kind == INTERVAL:
                self._intervals.append((cause, self._locate(terms.lower[span]), ends, weight))
            else:
                self._exposure += self._covered(ends, weight) * self.widths
            if kind == EXACT:
                self._exact[cause] += np.bincount(ends[0], weight, len(self.widths))
        self.is_complete = not self._intervals and not self._exact[-1].any()

    def _locate(self, times: Array) -> tuple[Array, Array]:
        # Some times lie on a knot, and rounding must not choose their cell.
        cell = np.searchsorted(self._edges[1:-1], times * (1 - 1e-9))
        return cell, (times - self._edges[cell]) / self.widths[cell]

    def _covered(self, ends: tuple[Array, Array], weight: Array) -> Array:
        """The weighted share of each cell that lies before the ends."""
        (cell, place), size = ends, len(self.widths)
        later = np.cumsum(np.bincount(cell, weight, size)[:0:-1])[::-1]
        return np.append(later, 0) + np.bincount(cell, weight * place, size)

    def mean_at_risk(self, terms: Terms, values: Array) -> Array:
        """The mean, over the units at risk in each cell, of values [cause, term]."""
        ends, weight = self._locate(terms.time), terms.signed_weight
        # Where no unit is at risk, the mean is taken to be 1.
        trace = 1e-6 * terms.weight.min()
        sums = [np.maximum(self._covered(ends, weight * own), 0) + trace for own in values]
        return np.array(sums) / (np.maximum(self._covered(ends, weight), 0) + trace)

    def tally(self, hazards: Array) -> tuple[Array, Array]:
        """The failures [cause, cell] and the time at risk that are expected under some hazards."""
        total = hazards.sum(axis=0)
        shares, lost = hazards / total, total * self.widths
        counts = self._exact[:-1] + self._exact[-1] * shares
        # The floor keeps an interval far out in the tail from having no probability at all.
        chances = shares * np.maximum(np.exp(lost - np.cumsum(lost)) * -np.expm1(-lost), 1e-10)
        spread = np.zeros_like(counts)
        for cause, starts, ends, weight in self._intervals:
            causes = slice(None) if cause == len(counts) else slice(cause, cause + 1)
            own = chances[causes].sum(axis=0) + 1e-12
            before = np.cumsum(own) - own
            low, high = (before[cell] + place * own[cell] for cell, place in (starts, ends))
            ratio = weight / np.maximum(high - low, 1e-14)
            inside = self._covered(ends, ratio) - self._covered(starts, ratio)
            spread[causes] += chances[causes] * np.maximum(inside, 0)
        failing = spread.sum(axis=0)
        exposure = self._exposure + (np.cumsum(failing[::-1])[::-1] - failing / 2) * self.widths
        counts += spread
        # With delayed entry, a failure taken at the middle of its cell can precede its own entry.
        return counts, np.maximum(exposure, 0.01 * counts.sum(axis=0) * self.widths)


def _departures(basis: SplineBasis, weights: Array) -> list[Array]:
    """Square roots of the covariances of the three kinds of departure, each of size 1.

    They are an integrated random walk in log time, one whose steps follow the knots' density, and
    a plain random walk from knot to knot. ``weights`` are the failures near each coefficient.
    """
    u = basis.centres
    bends, gaps = np.maximum(u[:, None] - u[1:-1], 0), (u[2:] - u[:-2]) / 2
    lines = np.column_stack([np.ones(len(u)), u - np.average(u, weights=weights)])
    projection = (lines * weights[:, None] / (weights @ lines**2)).T
    kinds = []
    for root in (bends * np.sqrt(gaps), bends / gaps, np.tri(len(u), len(u) - 1, -1)):
        root = root - lines @ (projection @ root)
        kinds.append(root / np.sqrt(np.average((root**2).sum(axis=1), weights=weights)))
    return kinds


def _means(logs: Array, expected: Array) -> Array:
    return expected * np.exp(np.minimum(logs, 200))


def _posterior_mode(
    design: Array, counts: Array, expected: Array, start: Array
) -> tuple[Array, float]:
    """The mode of a Poisson regression with N(0, I) priors, and its log marginal likelihood.

    ``expected`` are the counts that are expected at theta = 0.
    """

    def posterior(theta: Array) -> tuple[float, Array]:
        logs = design @ theta
        means = _means(logs, expected)
        return float(counts @ logs - means.sum() - theta @ theta / 2), means

    theta, (value, means), identity = start, posterior(start), np.eye(len(start))
    for _ in range(100):
        gradient = (counts - means) @ design - theta
        factor, step, failed = dposv((design.T * means) @ design + identity, gradient)
        if failed:
            return theta, -np.inf
        length = 1.0
        while (trial := posterior(theta + length * step))[0] < value and length > 1e-6:
            length /= 2
        theta, (value, means) = theta + length * step, trial
        if gradient @ step < 0.01:
            break
    return theta, value - float(np.log(np.diag(factor)).sum())


def _prior_root(
    cells: _Cells, line: Array, kinds: list[Array], tally: tuple[Array, Array]
) -> Array:
    """A square root of one cause's prior covariance: the kinds and sizes, by their evidence."""
    tried = []
    for kind, root in enumerate(kinds):
        design, best = cells.matrix @ np.hstack([line, root]), -np.inf
        scales, theta = np.ones(design.shape[1]), np.zeros(design.shape[1])
        for size in _SIZES:
            scales[2:] = size
            mode, evidence = _posterior_mode(design * scales, *tally, theta / scales)
            theta, best = mode * scales, max(best, evidence)
            tried.append((kind, size, evidence))
            if evidence < best - _HOPELESS:
                break
    kind_tried, sizes, evidences = np.array(tried).T
    weights = np.exp(evidences - evidences.max())
    # The size is the geometric mean, since a few large sizes would dominate the plain one.
    size = np.exp(np.average(np.log(sizes), weights=weights))
    variances = np.bincount(kind_tried.astype(int), weights * sizes**2)
    parts = [
        root * size * np.sqrt(v / variances.sum()) for root, v in zip(kinds, variances, strict=True)
    ]
    return np.transpose(np.linalg.qr(np.hstack([line, *parts]).T, mode="r"))


def _line(basis: SplineBasis, cells: _Cells, counts: Array) -> Array:
    """A square root of the wide prior on a cause's Weibull line."""
    counts = counts + 1e-12
    centred = basis.centres - np.average(cells.log_times, weights=counts)
    slope = _SLOPE_PRIOR / _spread(cells.log_times, counts)
    return np.column_stack([np.full(basis.size, _LEVEL_PRIOR), slope * centred])


def _completed_tally(terms: Terms, basis: SplineBasis, cells: _Cells) -> tuple[Array, Array]:
    """The tally, with intervals and unknown causes shared out by EM under a flexible prior."""
    rates = terms.crude_rate() * terms.cause_shares()
    counts, exposure = cells.tally(np.outer(rates, np.ones(len(cells.widths))))
    if cells.is_complete:
        return counts, exposure
    modes = np.zeros((len(counts), basis.size))
    for _ in range(_EM_ROUNDS):
        bends = _departures(basis, counts.sum(axis=0) @ cells.matrix + 1 / basis.size)[0]
        designs = [cells.matrix @ np.hstack([_line(basis, cells, own), bends]) for own in counts]
        for j, design in enumerate(designs):
            modes[j] = _posterior_mode(design, counts[j], rates[j] * exposure, modes[j])[0]
        logs = np.array([design @ mode for design, mode in zip(designs, modes, strict=True)])
        earlier = counts
        counts, exposure = cells.tally(rates[:, None] * np.exp(np.clip(logs, -200, 200)))
        if np.sum((np.sqrt(counts) - np.sqrt(earlier)) ** 2) < 0.01:
            break
    return counts, exposure


def _informed_part(root: Array, design: Array, means: Array) -> tuple[Array, Array]:
    """Orthonormal directions in a prior's coordinates that the data inform, and by how much."""
    information, vectors = np.linalg.eigh((design.T * means) @ design)
    kept = np.arange(len(information))[::-1][: max(2, int(np.sum(information > _NEGLIGIBLE)))]
    signs = np.where(root[-1] @ vectors[:, kept] < 0, -1, 1)  # the same in any unit of time
    return vectors[:, kept] * signs, np.maximum(information[kept], 0)


def _levelled(loadings: Array, theta: Array, last: int) -> Array:
    """The loadings, with the hazard held steady where it would plunge after the ``last`` one."""
    coefficients = loadings @ theta
    fallen = np.flatnonzero(coefficients[last:] < coefficients[last] - _DEEPEST_FALL)
    end = last + fallen[0] - 1 if len(fallen) else len(loadings)
    return loadings[np.minimum(np.arange(len(loadings)), end)]


def smoothed_family(
    terms: Terms,
    causes: tuple[Label, ...],
    hazard_ratios: Array | None = None,
) -> tuple[SplineFamily, Array]:
    """The spline family whose smoothness suits the terms, and a theta close to its optimum.

    With ``hazard_ratios`` by cause and term, it is the baseline to which those apply.
    """
    basis = SplineBasis(_knots(terms))
    cells = _Cells(terms, basis)
    counts, exposure = _completed_tally(terms, basis, cells)
    exposures = np.tile(exposure, (len(causes), 1))
    if hazard_ratios is not None:
        exposures *= cells.mean_at_risk(terms, hazard_ratios)
    rates = terms.n_events * terms.cause_shares() / exposures.sum(axis=1)
    kinds = _departures(basis, counts.sum(axis=0) @ cells.matrix + 1 / basis.size)
    last = int(np.searchsorted(basis.centres, np.log(terms.time.max()) + 1e-9))
    loadings, information, theta = [], [], []
    for own, expected in zip(counts, rates[:, None] * exposures, strict=True):
        root = _prior_root(cells, _line(basis, cells, own), kinds, (own, expected))
        design = cells.matrix @ root
        mode = _posterior_mode(design, own, expected, np.zeros(basis.size))[0]
        vectors, amounts = _informed_part(root, design, _means(design @ mode, expected))
        theta.append(mode @ vectors)
        loadings.append(_levelled(root @ vectors, theta[-1], last))
        information.append(amounts)
    family = SplineFamily(
        causes,
        basis,
        np.log(rates),
        tuple(loadings),
        np.concatenate(information),
        np.full(len(causes), NO_ONSET),
    )
    return family, np.concatenate(theta)
