"""From a table that has been read to a Fine-Gray fit."""

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._text import folded, listed
from phfit._types import Array, Label
from phfit.data.description import Description
from phfit.data.labels import label_key
from phfit.data.observations import Observations
from phfit.data.population import variables_in
from phfit.data.tables import Dataset
from phfit.fine_gray.likelihood import PseudoLikelihood
from phfit.fine_gray.maximum import INSTEAD, maximum, whole_units
from phfit.fine_gray.model import Estimate
from phfit.fine_gray.result import FineGrayResult
from phfit.fine_gray.separation import (
    Limit,
    Separation,
    one_sided_limits,
    split_directions,
)
from phfit.inference.information import table_of, with_open_ends
from phfit.models.parameters import EFFECT, Parameter
from phfit.parametric.cautions import effect_warnings
from phfit.terms.base import HAZARD
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

_KNOTS_BY_COUNT, _KNOTS_BY_VARIANCE = 10, 8


def cause_position(causes: tuple[Label, ...], cause: Label) -> int:
    """Where a user's label is among the causes. None stands for the only one."""
    if cause is None and len(causes) == 1:
        return 0
    if pd.api.types.is_scalar(cause):
        for key in (lambda label: label, label_key, folded):
            if len(found := [j for j, each in enumerate(causes) if key(each) == key(cause)]) == 1:
                return found[0]
    raise DataError(f"cause must be one of {listed(causes)}; got {cause!r}.")


def _linear_term(covariates: Covariates | None) -> Linear | None:
    if covariates is None:
        return None
    term, *others = covariates.terms
    if others or not isinstance(term, Linear) or term.acts_on != HAZARD:
        raise ModelError(
            "Fine-Gray takes the plain terms of hazard_formula, and none of s, tv, strata, re or "
            f"offset. {INSTEAD} For a curved effect here, write a spline such as bs(age, df=4)."
        )
    return term


def _knots(failures: Array, clock: Array) -> Array:
    """Failure times that are evenly spread both in the failures and in the log of the variance."""
    if len(clock) <= _KNOTS_BY_COUNT + _KNOTS_BY_VARIANCE:
        return np.arange(len(clock))
    shares = np.arange(1, _KNOTS_BY_COUNT) / _KNOTS_BY_COUNT
    by_count = np.searchsorted(np.cumsum(failures), shares - 1e-9)
    marks = np.geomspace(clock[by_count[0]], clock[-1], _KNOTS_BY_VARIANCE + 1)[1:] * (1 - 1e-9)
    return np.unique([*by_count, *np.searchsorted(clock, marks), len(clock) - 1])


def _sandwich(
    found: PseudoLikelihood, data: Observations, inverse: Array
) -> tuple[Array, Array, Array]:
    """The knots, factor and clock of an `Estimate`, for the likelihood's own coefficients."""
    sets, width = found.sets, len(inverse)
    group, copies = data.independent_groups()
    poisson = found.jumps / found.at_risk  # in proportion to each jump's variance
    knots, steps = _knots(sets.failures, np.cumsum(poisson)), np.arange(len(poisson))
    span = np.searchsorted(knots, steps)
    totals = np.empty((width + len(knots), len(copies)))
    for j, (column, means) in enumerate(zip(found.x.T, found.means.T, strict=True)):
        score = found.residuals(np.ones(len(steps)), column) - found.residuals(means)
        totals[j] = np.bincount(group, sets.weight * score)
    for j in range(len(knots)):
        rise = found.residuals((span == j) / found.at_risk)
        totals[width + j] = np.bincount(group, sets.weight * rise)
    totals /= np.sqrt(copies)
    # The coefficients solve the score. The baseline adds up its rises, and moves with them.
    slopes = np.tri(len(totals))
    slopes[:width, :width] = inverse
    slopes[width:, :width] = -np.cumsum(found.means.T * found.jumps, axis=1).T[knots] @ inverse
    products = totals @ totals.T
    sizes = np.sqrt(np.maximum(np.diag(products), 1e-300))
    values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    clock = np.cumsum(poisson / np.bincount(span, poisson)[span] * sizes[width + span] ** 2)
    return knots, (slopes * sizes) @ vectors * np.sqrt(np.maximum(values, 0)), clock


def _summary(names: list[str], estimate: Estimate, limits: dict[int, Limit | None]) -> pd.DataFrame:
    # A unit of 0 keeps cmprsk's error, however large it is.
    pairs = zip(names, estimate.coefficients, strict=True)
    effects = [Parameter(name, value, EFFECT, unit=0) for name, value in pairs]
    errors = np.linalg.norm(estimate.factor[: len(names)], axis=1)
    table = table_of(effects, np.where(errors > 0, errors, np.nan))
    ends = dict.fromkeys((names[j] for j in limits), (np.nan, np.nan, np.nan))
    for j, limit in limits.items():
        if limit is not None:
            end = limit.coefficients[j]
            lower, upper = sorted([end, np.copysign(np.inf, estimate.coefficients[j] - end)])
            ends[names[j]] = lower, upper, limit.p_value
    return with_open_ends(table, ends)


def _doubts(table: pd.DataFrame, plain_errors: Array) -> list[str]:
    """``plain_errors`` are those from the information alone."""
    found = effect_warnings(table) if len(table) else []
    if len(doubtful := table.index[table["se"] < plain_errors / 2]):
        found.append(
            f"The sandwich errors of {listed(doubtful)} are under half of those from the "
            "information, as happens when an effect rests on very few units or clusters. Their "
            "limits and p-values are not to be trusted. Merge rare groups, or use fewer columns."
        )
    return found


def fitted(dataset: Dataset, cause: Label) -> FineGrayResult:
    """The fit for one cause. Its warnings are kept, and not raised."""
    rows, covariates, options, frame = dataset
    term, position = _linear_term(covariates), cause_position(rows.causes, cause)
    data, cause = whole_units(rows), rows.causes[position]
    if not (data.cause == position).any():
        raise DataError(f"There are no events of cause {cause!r}, and a fit needs at least one.")
    unwhiten = np.eye(0) if term is None else np.linalg.inv(term.root)
    found, converged, centre = maximum(data, position, unwhiten)
    width, sets = len(unwhiten), found.sets

    curved, flat = split_directions(found, converged)
    inverse = curved @ np.linalg.inv(curved.T @ found.information @ curved) @ curved.T
    knots, factor, clock = _sandwich(found, data, inverse)
    factor[:width] = unwhiten @ factor[:width]
    baseline = np.cumsum(found.jumps)
    estimate = Estimate(
        unwhiten @ found.coefficients, centre, sets.times, baseline, knots, factor, clock
    )

    n_events = data.weight[sets.failed].sum()
    limits, separation = {}, None
    if flat.size:
        limits = one_sided_limits(found, flat, unwhiten, n_events)
        known = [each.coefficients for each in limits.values() if each is not None]
        usable = np.reshape(known if len(known) == len(limits) else [], (-1, width))
        separation = Separation((unwhiten @ flat).T, usable)
    names = [f"hazard[{name}, {cause}]" for name in (() if term is None else term.names)]
    table = _summary(names, estimate, limits)
    plain_errors = np.sqrt(np.abs(np.diag(unwhiten @ inverse @ unwhiten.T)) / n_events)
    return FineGrayResult(
        f"Fine-Gray, cause {cause}",
        Description.of(rows),
        options,
        [*rows.notes, *_doubts(table, plain_errors)],
        [],
        covariates,
        None,
        position,
        estimate,
        table,
        separation,
        data=rows,
        variables=None if covariates is None else variables_in(frame, covariates.variables),
    )
