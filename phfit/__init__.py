"""Phase-type and semi-Markov models for competing risks.

The public interface is what this module exports; all submodules but ``datasets`` are internal.
Names are imported on first use, so that ``import phfit`` costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING

from phfit._errors import ConvergenceWarning, DataError, DataWarning, ModelError
from phfit._version import __version__

if TYPE_CHECKING:
    from phfit import datasets
    from phfit.cure.model import CureModel
    from phfit.fitters.aalen_johansen import AalenJohansenFitter
    from phfit.fitters.approximation import Approximation, approximate
    from phfit.fitters.auto import AutoFitter
    from phfit.fitters.calibration import Calibration, calibration
    from phfit.fitters.fine_gray import FineGrayFitter
    from phfit.fitters.independent import IndependentRisksFitter
    from phfit.fitters.multi_state import MultiStateFitter
    from phfit.fitters.orders import OrderSelection, likelihood_ratio_test, select_order
    from phfit.fitters.parametric import ParametricFitter
    from phfit.fitters.phase_type import CanonicalFitter, CoxianFitter
    from phfit.fitters.registry import load
    from phfit.fitters.scoring import brier_score, concordance_index
    from phfit.fitters.semi_markov import SemiMarkovFitter
    from phfit.hazards.independent_model import IndependentRisks
    from phfit.inference.bootstrap import BootstrapInterval, BootstrapTest
    from phfit.io.reading import read_table
    from phfit.maintenance.inspection import PeriodicInspection
    from phfit.maintenance.interval import BestInterval, best_inspection_interval
    from phfit.maintenance.replacement import BestReplacement, best_replacement_age
    from phfit.maintenance.restarts import RestartProcess
    from phfit.models.base import Model
    from phfit.models.laws import discrete_weibull
    from phfit.models.mixture import Mixture
    from phfit.nonparametric.gray import gray_test
    from phfit.phase_type.model import CanonicalCoxian, PhaseType
    from phfit.report.comparison import compare
    from phfit.report.histories import HistoriesReport, compare_histories
    from phfit.report.result import Report
    from phfit.semi_markov.discrete import DiscreteSemiMarkov
    from phfit.semi_markov.model import SemiMarkov

_HOMES = {
    "fitters.aalen_johansen": ["AalenJohansenFitter"],
    "fitters.approximation": ["Approximation", "approximate"],
    "fitters.auto": ["AutoFitter"],
    "fitters.calibration": ["Calibration", "calibration"],
    "fitters.fine_gray": ["FineGrayFitter"],
    "fitters.multi_state": ["MultiStateFitter"],
    "fitters.independent": ["IndependentRisksFitter"],
    "fitters.orders": ["OrderSelection", "likelihood_ratio_test", "select_order"],
    "fitters.parametric": ["ParametricFitter"],
    "fitters.phase_type": ["CanonicalFitter", "CoxianFitter"],
    "fitters.registry": ["load"],
    "fitters.scoring": ["brier_score", "concordance_index"],
    "fitters.semi_markov": ["SemiMarkovFitter"],
    "inference.bootstrap": ["BootstrapInterval", "BootstrapTest"],
    "nonparametric.gray": ["gray_test"],
    "io.reading": ["read_table"],
    "maintenance.inspection": ["PeriodicInspection"],
    "maintenance.interval": ["BestInterval", "best_inspection_interval"],
    "maintenance.replacement": ["BestReplacement", "best_replacement_age"],
    "maintenance.restarts": ["RestartProcess"],
    "models.base": ["Model"],
    "cure.model": ["CureModel"],
    "semi_markov.discrete": ["DiscreteSemiMarkov"],
    "hazards.independent_model": ["IndependentRisks"],
    "models.laws": ["discrete_weibull"],
    "models.mixture": ["Mixture"],
    "phase_type.model": ["CanonicalCoxian", "PhaseType"],
    "semi_markov.model": ["SemiMarkov"],
    "report.comparison": ["compare"],
    "report.histories": ["HistoriesReport", "compare_histories"],
    "report.result": ["Report"],
}

__all__ = [
    "AalenJohansenFitter",
    "Approximation",
    "AutoFitter",
    "BestInterval",
    "BestReplacement",
    "BootstrapInterval",
    "BootstrapTest",
    "Calibration",
    "CanonicalCoxian",
    "CanonicalFitter",
    "ConvergenceWarning",
    "CoxianFitter",
    "CureModel",
    "DataError",
    "DataWarning",
    "DiscreteSemiMarkov",
    "FineGrayFitter",
    "HistoriesReport",
    "IndependentRisks",
    "IndependentRisksFitter",
    "Mixture",
    "Model",
    "ModelError",
    "MultiStateFitter",
    "OrderSelection",
    "ParametricFitter",
    "PeriodicInspection",
    "PhaseType",
    "Report",
    "RestartProcess",
    "SemiMarkov",
    "SemiMarkovFitter",
    "__version__",
    "approximate",
    "best_inspection_interval",
    "best_replacement_age",
    "brier_score",
    "calibration",
    "compare",
    "compare_histories",
    "concordance_index",
    "datasets",
    "discrete_weibull",
    "gray_test",
    "likelihood_ratio_test",
    "load",
    "read_table",
    "select_order",
]


def __getattr__(name: str) -> object:
    if name == "datasets":
        return importlib.import_module("phfit.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"phfit.{home}"), name)
    raise AttributeError(f"module 'phfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
