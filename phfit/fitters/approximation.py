"""A phase-type law in place of any other law."""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from phfit._errors import ConvergenceWarning, DataWarning, ModelError
from phfit._limits import MAX_FITTED_PHASES, whole_number
from phfit._types import Array, Label, Seed
from phfit.fitters.phase_type import CoxianFitter
from phfit.maintenance.arguments import Fit, as_model
from phfit.maintenance.lives import law_table, why_mean_is_infinite
from phfit.maintenance.tabulated import SAME_TIME, TabulatedLaw, tabulate, tabulate_discrete
from phfit.models.base import Model
from phfit.models.laws import checked_sojourn, raw_moment
from phfit.phase_type.model import CanonicalCoxian, PhaseType
from phfit.phase_type.moment_matching import Chain, matching_chain

_DEFAULT_PHASES = 12
_CELLS_PER_PANEL = 128
_SAMPLE_SIZE = 1e4  # the total weight, to which the fitter's tolerances are suited
_NEGLIGIBLE = 1e-12
_IGNORED_TAIL = 1e-3  # of a law without a mean, whose far tail would take up every phase


class Approximation(CanonicalCoxian):
    """The result of `approximate`: a `CanonicalCoxian` that knows how far it is from its target.

    Attributes
    ----------
    error : float
        The largest difference between the two survival functions.
    incidence_error : float
        The largest difference between the cumulative incidences of any cause.
    mean_error : float
        The relative error of the mean; -1 where the target's is infinite.
    """

    error: float
    incidence_error: float
    mean_error: float

    def __init__(
        self,
        rates: Array,
        probabilities: Array,
        causes: Sequence[Label],
        errors: tuple[float, float, float],
    ) -> None:
        super().__init__(rates, probabilities, causes)
        self._freeze(error=errors[0], incidence_error=errors[1], mean_error=errors[2])

    def __repr__(self) -> str:
        return (
            f"<Approximation of order {self.n_phases}: survival within {self.error:.2g}, "
            f"mean within {abs(self.mean_error):.2%}>"
        )


class _Target(NamedTuple):
    """``moment(order, j)`` is E[T**order | C = j]."""

    table: TabulatedLaw
    causes: tuple[Label, ...]
    probabilities: Array
    mean: float
    moment: Callable[[int, int], float]


def _model_target(model: Model) -> _Target:
    if model.cure_fraction:
        raise ModelError(
            f"No phase-type law can stand for this model: {why_mean_is_infinite(model)}. For a "
            "cure model, approximate model.susceptible, and wrap the result in a CureModel."
        )
    return _Target(
        law_table(model),
        model.causes,
        model.cause_probabilities(),
        model.mean(),
        lambda order, j: model.moment(order, model.causes[j]),
    )


def _scipy_target(given: object) -> _Target:
    for discrete in (False, True):
        try:
            law = checked_sojourn(given, None, discrete)
        except ModelError:
            continue
        break
    else:
        raise ModelError(
            "law must be a phfit model, a fitted fitter, or a frozen scipy.stats law that has "
            "valid parameters and takes no negative values, such as lognorm(0.6); got "
            f"{type(given).__name__}. For a normal law, use truncnorm."
        )

    def curves(times: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.column_stack([law.cdf(times), law.sf(times)])

    build = tabulate_discrete if discrete else tabulate
    table = build(curves, float(law.ppf(0.5)) or 1.0, 0.0)
    return _Target(table, (1,), np.ones(1), raw_moment(law, 1), lambda k, _: raw_moment(law, k))


def _cell_edges(table: TabulatedLaw) -> Array:
    """Fine cells, of which each atom has one to itself."""
    even = np.linspace(table.edges[:-1], table.edges[1:], _CELLS_PER_PANEL, endpoint=False)
    atoms = np.outer(table.atoms.times, [1 - 10 * SAME_TIME, 1])
    return np.unique(np.concatenate([even.ravel(), atoms.ravel(), [table.end]]))


def _as_rows(target: _Target, used: Array) -> pd.DataFrame:
    """The law as weighted rows, at the cells' middles. The ``used`` causes are numbered from 1."""
    edges = _cell_edges(target.table)
    values = target.table.values(edges)
    if np.isinf(target.mean):
        kept = values[:, -1] >= _IGNORED_TAIL
        edges, values = edges[kept], values[kept]
    masses = np.diff(values[:, used], axis=0)
    cell, cause = np.nonzero(masses > _NEGLIGIBLE / 1e3)
    rows = {
        "time": np.append((edges[cell] + edges[cell + 1]) / 2, edges[-1]),
        "cause": np.append(cause + 1, 0),
        "weight": _SAMPLE_SIZE * np.append(masses[cell, cause], values[-1, -1]),
    }
    return pd.DataFrame(rows).query("weight > 0")


def _by_likelihood(target: _Target, fitter: CoxianFitter) -> CanonicalCoxian:
    rows = _as_rows(target, used := np.flatnonzero(target.probabilities > _NEGLIGIBLE))
    with warnings.catch_warnings():
        # They speak of samples and standard errors. Here the error is measured instead.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        model = fitter.fit(rows, weights_col="weight").model_
    assert isinstance(model, CanonicalCoxian)
    probabilities = np.zeros((model.n_phases, len(target.causes)))
    probabilities[:, used[np.array(model.causes) - 1]] = model.probabilities
    return CanonicalCoxian(model.rates, probabilities, target.causes)


def _matched(moments: Array, subject: str) -> Chain:
    most = MAX_FITTED_PHASES
    refusal = f"No phase-type law has the first three moments of {subject}"
    if np.isinf(moments).any():
        which = ("mean", "second moment", "third moment")[int(np.isinf(moments).argmax())]
        raise ModelError(f"{refusal}: its {which} is infinite. Use method='likelihood'.")
    if (variation := moments[1] / moments[0] ** 2 - 1) < _NEGLIGIBLE:
        raise ModelError(f"{refusal}: it has no variance. Use method='likelihood'.")
    if (chain := matching_chain(moments, most)) is not None:
        return chain
    reason = "its third moment is too extreme for its variance"
    if (least := int(np.ceil(1 / variation - 1e-9))) > most:
        reason = f"a variance as small as its own takes at least {least:,} phases"
    raise ModelError(f"{refusal}, with {most} phases or fewer: {reason}. Use method='likelihood'.")


def _by_moments(target: _Target, most: int) -> CanonicalCoxian:
    """One chain for each cause, side by side."""
    starts, blocks, exits = [], [], []
    for j in np.flatnonzero(target.probabilities).tolist():
        subject = "this law" if len(target.causes) == 1 else f"cause {target.causes[j]!r}"
        moments = np.array([target.moment(order, j) for order in (1, 2, 3)])
        means, initial = _matched(moments, subject)
        starts.append(target.probabilities[j] * initial)
        blocks.append(np.diag(-1 / means) + np.diag(1 / means[:-1], 1))
        exits.append(np.outer(-blocks[-1].sum(axis=1), np.eye(len(target.causes))[j]))
    parts = (np.concatenate(starts), block_diag(*blocks), np.vstack(exits))
    model = PhaseType(*parts, target.causes).to_canonical()
    if model.n_phases > most:
        raise ModelError(
            f"Matching three moments takes {model.n_phases} phases here, and the limit is {most}. "
            "Leave n_phases out, or use method='likelihood'."
        )
    return model


def approximate(
    law: object,
    n_phases: int | None = None,
    *,
    method: Literal["likelihood", "moments"] = "likelihood",
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> Approximation:
    """A phase-type law that is close to another law, for use in queueing and Markov models.

    Parameters
    ----------
    law : frozen scipy.stats law, model, fitted fitter or number
        A law of positive times, or a fixed time. A model keeps its causes.
    n_phases : int, optional
        The order; 12 by default. With ``method="moments"``, the most that may be used.
    method : {"likelihood", "moments"}
        "likelihood" fits a Coxian as if to an endless sample, which minimises the Kullback-Leibler
        divergence and keeps the mean. "moments" matches the first three moments, of each cause if
        there are several, with as few phases for each as can do so.
    random_state, n_jobs
        As for `CoxianFitter`.

    Returns
    -------
    Approximation
        A `CanonicalCoxian`, whose ``error`` is the largest difference in survival.

    Raises
    ------
    ModelError
        If some units fail at time 0 or never fail, or if the moments cannot be matched. The
        message says why.

    References
    ----------
    S. Asmussen, O. Nerman and M. Olsson (1996). Fitting phase-type distributions via the EM
    algorithm. *Scandinavian Journal of Statistics* 23, 419-441.

    A. Bobbio, A. Horvath and M. Telek (2005). Matching three moments with minimal acyclic phase
    type distributions. *Stochastic Models* 21, 303-326.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import lognorm
    >>> phfit.approximate(lognorm(0.6), n_phases=12).error < 0.001
    True
    >>> phfit.approximate(lognorm(0.6), method="moments").n_phases
    4
    """
    if method not in ("likelihood", "moments"):
        raise ModelError(f"method must be 'likelihood' or 'moments'; got {method!r}.")
    if n_phases is not None:
        n_phases = whole_number(n_phases, "n_phases", most=MAX_FITTED_PHASES)
    target = _model_target(as_model(law)) if isinstance(law, Model | Fit) else _scipy_target(law)
    if (at_zero := target.table.values(np.zeros(1))[0, :-1].sum()) > _NEGLIGIBLE:
        raise ModelError(
            f"This law is 0 with probability {at_zero:.3g}, and a phase-type time is positive. "
            "Approximate the law of the positive times, or shift the law."
        )
    if method == "moments":
        model = _by_moments(target, n_phases or MAX_FITTED_PHASES * len(target.causes))
    else:
        order = n_phases or _DEFAULT_PHASES
        model = _by_likelihood(
            target, CoxianFitter(order, random_state=random_state, n_jobs=n_jobs)
        )
    times = _cell_edges(target.table)
    curves = np.column_stack([model.cumulative_incidence(times), model.survival(times)])
    gaps = np.abs(curves - target.table.values(times)).max(axis=0)
    errors = (float(gaps[-1]), float(gaps[:-1].max()), model.mean() / target.mean - 1)
    return Approximation(model.rates, model.probabilities, target.causes, errors)
