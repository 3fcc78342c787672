"""The table of an additive fit: a row for each plain effect, and one for each other term."""

import numpy as np
import pandas as pd

from phfit._types import Array, Label
from phfit.additive.layout import Layout
from phfit.additive.posterior import Posterior
from phfit.inference.bands import normal_quantile
from phfit.inference.information import table_of
from phfit.models.parameters import EFFECT, FREE, Parameter
from phfit.terms.groups import Grouping, RandomEffect
from phfit.terms.linear import Linear
from phfit.terms.raw import RawColumn
from phfit.terms.special import Smooth, Varying

_COLUMNS = ["estimate", "se", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]
_COLUMNS += ["edf", "statistic", "p", "status"]


def _plain_rows(
    term: Linear, whitening: Array, posterior: Posterior, places: Array, cause: Label
) -> pd.DataFrame:
    values = whitening @ posterior.mode[places]
    errors = np.sqrt(
        np.diag(whitening @ posterior.covariance[np.ix_(places, places)] @ whitening.T)
    )
    units = 1 / np.linalg.norm(whitening, axis=1)
    parameters = [
        Parameter(f"hazard[{name}, {cause}]", value, EFFECT, FREE, unit)
        for name, value, unit in zip(term.names, values, units, strict=True)
    ]
    return table_of(parameters, errors).assign(edf=1.0)


def _deviation_row(posterior: Posterior, places: Array) -> dict[str, float]:
    deviation = posterior.precision[places[0]] ** -0.5
    error, lower, upper = posterior.variance_limits(places, normal_quantile(0.95))
    se = np.sqrt(deviation**2 + error / 2) - np.sqrt(max(deviation**2 - error / 2, 0))
    return {"estimate": deviation, "se": se, "lower": np.sqrt(lower), "upper": np.sqrt(upper)}


def summary_table(layout: Layout, posterior: Posterior, causes: tuple[Label, ...]) -> pd.DataFrame:
    """``edf`` is a term's effective degrees of freedom, and ``p`` tests that it has no effect."""
    tables, rows, determined = [], {}, posterior.determined
    for k, term in enumerate(layout.covariates.terms):
        own = np.flatnonzero(layout.owners == k)
        for cause, start in zip(causes if len(own) else (), posterior.starts, strict=False):
            places, blocks = start + own, layout.places[2, own]
            row = {"edf": determined[places].sum()}
            if isinstance(term, Linear):
                tables.append(_plain_rows(term, layout.whitenings[k], posterior, places, cause))
            elif isinstance(term, RawColumn):
                rows[f"hazard[{term.name}, {cause}]"] = row
            elif isinstance(term, Smooth | Varying | Grouping):
                test = dict(zip(("statistic", "p"), posterior.test(places, blocks), strict=True))
                rows[f"hazard[{term.label}, {cause}]"] = row | test
                if isinstance(term, RandomEffect):
                    name = f"sd[{', '.join(term.sources)}, {cause}]"
                    rows[name] = _deviation_row(posterior, places)
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float).assign(status=FREE)
    table = pd.concat(
        [own.reindex(columns=_COLUMNS) for own in (*tables, table) if len(own)]
        or [table.reindex(columns=_COLUMNS)]
    )
    return table.astype(dict.fromkeys(_COLUMNS[:-1], float)).rename_axis("parameter")
