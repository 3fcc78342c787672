"""Which products of a raw table's columns are worth trying, given a fit without any."""

from itertools import combinations

import numpy as np

from phfit._types import Array
from phfit.additive.layout import Layout, Products
from phfit.data.observations import Observations
from phfit.terms.base import CONSTANT, LINE
from phfit.terms.raw import RawColumn

_STRONGEST = 6
# With fewer for each degree of freedom, the fitted effects carry much of the outcomes' own noise,
# and their products would seem to explain it.
_EVENTS_FOR_EACH = 15


def promising_products(
    layout: Layout, coefficients: Array, data: Observations, freedom: float
) -> Products:
    """The pairs of the strongest columns' effects, and each cause's whole score squared and
    changing with time. Their priors then keep only what the data support."""
    covariates, designs = layout.covariates, data.designs
    raw = [k for k, term in enumerate(covariates.terms) if isinstance(term, RawColumn)]
    if not raw or data.weight @ data.is_event < _EVENTS_FOR_EACH * freedom:
        return Products.none(covariates.width)
    shares = data.weight / data.weight.sum()
    table = layout.table(coefficients)[: covariates.width, 0]
    events = np.bincount(data.cause[data.cause >= 0], shares[data.cause >= 0], table.shape[1])

    def standardised(span: slice | Array, effects: Array) -> tuple[Array, float]:
        values = designs[:, span] @ effects
        mean = shares @ values
        spread = float(np.sqrt(shares @ (values - mean) ** 2))
        weights = np.zeros(covariates.width + 1)
        weights[:-1][span], weights[-1] = effects, -mean
        return weights / max(spread, 1e-12), spread

    scores = []
    for span in (covariates.spans[k] for k in raw):
        by_cause = [standardised(span, own) for own in table[span].T]
        strengths = events * np.array([spread for _, spread in by_cause]) ** 2
        scores.append((strengths.sum(), by_cause[strengths.argmax()][0]))
    ranked = sorted(scores, key=lambda pair: -pair[0])[:_STRONGEST]
    strongest = [weights for strength, weights in ranked if strength > 0]
    found = [(a, b, "pair", CONSTANT) for a, b in combinations(strongest, 2)]
    columns = np.concatenate([np.arange(covariates.width)[covariates.spans[k]] for k in raw])
    one = np.eye(covariates.width + 1)[-1]
    for whole in (standardised(columns, own)[0] for own in table[columns].T):
        found += [(whole, whole, "score", CONSTANT), (whole, one, "score", LINE)]
    left, right, names, in_time = zip(*found, strict=True)
    products = Products(
        np.transpose(left), np.transpose(right), np.zeros(len(found)), names, in_time
    )
    return products._replace(means=shares @ products(designs))
