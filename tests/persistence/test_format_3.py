"""Files of each kind and term that format 3 added, against what the fits that wrote them gave."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from tests.support import ROOT

FOLDER = ROOT / "tests/fixtures/format-3"
TIMES = [0.4, 1.1]
UNIT = pd.DataFrame({"x": [0.5], "arm": 1, "site": 3, "z": 0.1, "make": "b", "width": np.nan})


def answers(fit, has_covariates):
    X = {"X": UNIT} if has_covariates else {}
    tables = [fit.summary, fit.confidence_bands(TIMES, **X)]
    if hasattr(fit, "states_"):
        tables.append(fit.predict_state_probabilities(TIMES, **X))
    elif has_covariates:
        tables += [
            fit.predict_cumulative_incidence(TIMES, average=True),
            fit.contrast("arm", [0, 1], TIMES),
        ]
    return np.concatenate([table.select_dtypes(float).to_numpy().ravel() for table in tables])


@pytest.mark.parametrize(
    "name", [x.stem for x in sorted(FOLDER.glob("*.json")) if x.stem != "expected"]
)
def test_a_file_gives_what_its_fit_gave_also_when_saved_again(name, tmp_path):
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    fit = phfit.load(phfit.load(FOLDER / f"{name}.json").save(tmp_path / "again.json"))
    found = answers(fit, expected["has_covariates"])
    assert_allclose(found, np.array(expected["values"], dtype=float), rtol=1e-4, atol=1e-9)
