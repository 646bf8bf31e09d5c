"""Meta-analysis corrected for publication bias, by full likelihood under the Copas model."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

__version__ = "0.1.0"

# Each name loads on first use, so that reading a file or asking for help does not import JAX.
_HOMES = {
    "BatchFit": "estimate.results",
    "BoundedNewton": "solve.newton",
    "CopasWarning": "data.errors",
    "Fit": "estimate.results",
    "Gamma": "model.parameters",
    "InputError": "data.errors",
    "Status": "data.errors",
    "copas_shi": "estimate.copas_shi",
    "copas_shi_at": "estimate.copas_shi_curves",
    "curve_sensitivity": "estimate.sensitivity",
    "egger_test": "estimate.asymmetry",
    "estimate": "estimate.pure",
    "expected_information": "estimate.expected",
    "fail_safe_n": "estimate.asymmetry",
    "fit": "estimate.fitting",
    "fit_batch": "estimate.fitting",
    "format_table": "report.tables",
    "load_example": "read.bundled",
    "load_study": "study.results",
    "log_ndtr": "model.normal",
    "loglik": "model.likelihood",
    "random_effects": "estimate.random_effects",
    "read_studies": "read.reader",
    "region_sensitivity": "estimate.sensitivity",
    "run_study": "study.running",
    "simulate": "estimate.simulation",
    "trim_and_fill": "estimate.asymmetry",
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


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder estimate/ would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
# From here on, a fork that JAX cannot survive is noticed.
import_module(f"{__name__}.estimate.forking")
