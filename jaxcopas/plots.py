"""Plots, each returned as a matplotlib figure."""

from jaxcopas.report.forest_plots import forest, methods
from jaxcopas.report.model_plots import (
    copas_shi,
    distributions,
    profiles,
    selection_curve,
    sensitivity,
)
from jaxcopas.report.qq import qq
from jaxcopas.report.study_plots import funnel, influence

__all__ = [
    "copas_shi",
    "distributions",
    "forest",
    "funnel",
    "influence",
    "methods",
    "profiles",
    "qq",
    "selection_curve",
    "sensitivity",
]
