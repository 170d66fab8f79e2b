"""Model builders for measurement error in spatial regression.

Names are imported on first use, so that the command line starts without loading PyMC.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "areas": ["Areas"],
    "datasets.tables": ["read_table"],
    "datasets.shapes": ["read_boundaries"],
    "errors": ["ConvergenceError", "ConvergenceWarning", "InputError", "SpatialMEError"],
    "fields": ["BYM2", "CAR", "ICAR", "IID", "SAR", "Leroux", "LerouxAR1", "StudentT"],
    "models": [
        "ClassicalError",
        "OffsetError",
        "Prior",
        "SurveyError",
        "areal_model",
        "log_standard_error",
        "set_data",
        "survey_model",
    ],
    "inference.sampling": ["sample"],
    "inference.posterior": [
        "convergence",
        "describe",
        "draws_of",
        "parameters",
        "require_convergence",
        "statistics",
        "summarize",
    ],
    "inference.equivalence": ["require_same_density"],
    "inference.outcomes": ["fitted", "predict", "true_values"],
    "inference.criteria": ["log_likelihood", "loo", "waic"],
    "inference.integrated": ["information_criteria", "marginal_likelihood"],
    "inference.residuals": ["moran", "quantile_residuals", "residual_moran", "residuals"],
    "inference.likelihood": ["maximum_likelihood"],
    "inference.gibbs": ["gibbs"],
    "inference.counts": ["count_frequencies", "count_statistics", "cumulative_residuals"],
    "inference.hot_spots": ["hot_spots"],
    "kriging.covariance": ["Correlation"],
    "kriging.tables": ["exposure_model", "kriged_regression", "measured_regression"],
    "kriging.bootstraps": ["bootstrap"],
    "kriging.calibration": ["regression_calibration"],
    "kriging.joint": ["joint_likelihood"],
    "studies.runner": ["Study", "run_study"],
    "studies.results": ["stored_study"],
    "studies.recovery": ["recovery"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
