"""Whether a model's risks can be trusted, judged on units that it was not fitted to."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._types import Label
from phfit.nonparametric.goodness import brier_scores, concordance
from phfit.nonparametric.reference import reference_steps
from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.wording import Wording
from phfit.validation.calibration import Calibration, calibrated

_LEVEL = 0.05
_COLUMNS = ["time", "brier_skill", "concordance", "observed", "expected"]
_COLUMNS += ["slope", "slope_lower", "slope_upper", "p_value"]


class RiskCheck(NamedTuple):
    """A model's calibration and its table, both by cause, for the risks up to the ``horizon``."""

    model: ComparedModel
    horizon: float
    calibrations: dict[Label, Calibration]
    table: pd.DataFrame

    def sentences(self, wording: Wording) -> list[str]:
        """A verdict for each cause."""
        return [
            f"For {wording.in_sentence(cause)} by {wording.moment(self.horizon)}, "
            f"{_of_skill(row)} {_of_calibration(row, self.calibrations[cause])}"
            for cause, row in self.table.iterrows()
        ]


def _of_skill(row: pd.Series) -> str:
    figures = f"Brier skill {row['brier_skill']:z.1%}"
    if not np.isnan(row["concordance"]):
        figures += f", concordance {row['concordance']:.2f}"
    verdict = "" if (skill := row["brier_skill"]) >= 0.01 else "hardly " if skill > 0 else "do not "
    return f"the risks of held-out units {verdict}improve on giving all the same risk ({figures})."


def _of_calibration(row: pd.Series, found: Calibration) -> str:
    if row["slope_upper"] < 1:
        verdict = f"They are too extreme: the calibration slope is {row['slope']:z.2f}, not 1."
    elif row["slope_lower"] > 1:
        verdict = f"They are too alike: the calibration slope is {row['slope']:.2f}, not 1."
    elif row["p_value"] <= _LEVEL:
        verdict = "They depart from the observed risks; the figure shows where."
    else:
        verdict = "They agree with the observed risks, as far as these data can tell."
    return " ".join([verdict, *found.warnings])


def check_risks(analysis: Analysis, model: ComparedModel) -> RiskCheck | None:
    """From the cross-validation's predictions, if it made any for this model."""
    held_out = analysis.held_out
    law = next(first for first, names in analysis.laws.items() if model.name in names)
    if (predicted := held_out.predicted.get(law)) is None:
        return None
    was_held_out = np.flatnonzero(np.isfinite(predicted[:, 0]))
    data, predicted = analysis.short_rows.take(was_held_out), predicted[was_held_out]
    times = np.array([horizon := held_out.horizon])
    alike = reference_steps(data, bare=True).at(times)
    own, plain = (brier_scores(data, times, x, data)[0] for x in (predicted[:, None], alike[None]))
    calibrations, rows = {}, {}
    for j, cause in enumerate(data.causes):
        if not 0 < alike[0, j] < 1:  # no prediction can be judged where all units fare alike
            continue
        found = calibrations[cause] = calibrated(data, predicted[:, j], j, horizon)
        ranking = np.nan
        with suppress(DataError):  # no pair of units can be compared
            ranking = concordance(data, predicted[:, j], j, horizon)
        scores = [horizon, 1 - own[j] / plain[j], ranking, found.observed, found.expected]
        rows[cause] = [*scores, *found.summary.loc["slope"], found.p_value]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="cause"), _COLUMNS)
    return RiskCheck(model, horizon, calibrations, table) if rows else None
