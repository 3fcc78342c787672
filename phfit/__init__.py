"""Phase-type and semi-Markov models for competing risks.

The public interface is what this module exports; all submodules but ``datasets`` are internal.
Names are imported on first use, so that ``import phfit`` costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from phfit._errors import ConvergenceWarning, DataError, DataWarning, ModelError
from phfit._version import __version__

if TYPE_CHECKING:
    from phfit import datasets
    from phfit.estimators.aalen_johansen import AalenJohansenFitter
    from phfit.estimators.canonical import CanonicalFitter
    from phfit.estimators.coxian import CoxianFitter
    from phfit.estimators.saving import load
    from phfit.estimators.selection import OrderSelection, likelihood_ratio_test, select_order
    from phfit.estimators.semi_markov import SemiMarkovFitter
    from phfit.inference.bootstrap import BootstrapInterval, BootstrapTest
    from phfit.io.reading import read_table
    from phfit.maintenance.inspection import PeriodicInspection
    from phfit.maintenance.interval import BestInterval, best_inspection_interval
    from phfit.maintenance.restarts import RestartProcess
    from phfit.models.discrete import DiscreteSemiMarkov
    from phfit.models.laws import discrete_weibull
    from phfit.models.phase_type import CanonicalCoxian, PhaseType
    from phfit.models.semi_markov import SemiMarkov
    from phfit.report.comparison import compare
    from phfit.report.result import Report

_HOMES = {
    "io.reading": ["read_table"],
    "estimators.aalen_johansen": ["AalenJohansenFitter"],
    "estimators.canonical": ["CanonicalFitter"],
    "estimators.coxian": ["CoxianFitter"],
    "estimators.saving": ["load"],
    "estimators.selection": ["OrderSelection", "likelihood_ratio_test", "select_order"],
    "estimators.semi_markov": ["SemiMarkovFitter"],
    "inference.bootstrap": ["BootstrapInterval", "BootstrapTest"],
    "maintenance.inspection": ["PeriodicInspection"],
    "maintenance.interval": ["BestInterval", "best_inspection_interval"],
    "maintenance.restarts": ["RestartProcess"],
    "models.discrete": ["DiscreteSemiMarkov"],
    "models.laws": ["discrete_weibull"],
    "models.phase_type": ["CanonicalCoxian", "PhaseType"],
    "models.semi_markov": ["SemiMarkov"],
    "report.comparison": ["compare"],
    "report.result": ["Report"],
}

__all__ = [
    "AalenJohansenFitter",
    "BestInterval",
    "BootstrapInterval",
    "BootstrapTest",
    "CanonicalCoxian",
    "CanonicalFitter",
    "ConvergenceWarning",
    "CoxianFitter",
    "DataError",
    "DataWarning",
    "DiscreteSemiMarkov",
    "ModelError",
    "OrderSelection",
    "PeriodicInspection",
    "PhaseType",
    "Report",
    "RestartProcess",
    "SemiMarkov",
    "SemiMarkovFitter",
    "__version__",
    "best_inspection_interval",
    "compare",
    "datasets",
    "discrete_weibull",
    "likelihood_ratio_test",
    "load",
    "read_table",
    "select_order",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("phfit.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"phfit.{home}"), name)
    raise AttributeError(f"module 'phfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
