"""Meta-analysis corrected for publication bias, by full likelihood under the Copas model."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name loads on first use, so that reading a file or asking for help does not import JAX.
_HOMES = {
    "BatchFit": "results.fit",
    "BoundedNewton": "solve.newton",
    "CopasWarning": "data.errors",
    "Fit": "results.fit",
    "Gamma": "likelihood.parameters",
    "InputError": "data.errors",
    "Status": "data.errors",
    "copas_shi": "methods.copas_shi.analysis",
    "copas_shi_at": "methods.copas_shi.curves",
    "curve_sensitivity": "methods.sensitivity",
    "egger_test": "methods.asymmetry",
    "estimate": "methods.pure",
    "expected_information": "methods.expected",
    "fail_safe_n": "methods.asymmetry",
    "fit": "methods.fitting",
    "fit_batch": "methods.fitting",
    "format_table": "report.tables",
    "load_example": "read.bundled",
    "load_study": "study.results",
    "log_ndtr": "likelihood.normal",
    "loglik": "likelihood.loglik",
    "random_effects": "methods.random_effects",
    "read_studies": "read.reader",
    "region_sensitivity": "methods.sensitivity",
    "run_study": "study.running",
    "simulate": "methods.simulation",
    "trim_and_fill": "methods.asymmetry",
    "write_report": "report.page",
}
__all__ = [*_HOMES, "plots"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# From here on, a fork that JAX cannot survive is noticed.
import_module(f"{__name__}.runtime.forking")
