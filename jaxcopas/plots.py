"""Plots, each returned as a matplotlib figure."""

from jaxcopas.report.forest_plots import forest, methods
from jaxcopas.report.model_plots import distributions, profiles, selection_curve
from jaxcopas.report.qq import qq
from jaxcopas.report.sensitivity_plots import copas_shi, sensitivity
from jaxcopas.report.simulation.by_factor import by_factor
from jaxcopas.report.simulation.nested_loop import nested_loop
from jaxcopas.report.simulation.zip_plot import zip_plot
from jaxcopas.report.study_plots import funnel, influence

__all__ = [
    "by_factor",
    "copas_shi",
    "distributions",
    "forest",
    "funnel",
    "influence",
    "methods",
    "nested_loop",
    "profiles",
    "qq",
    "selection_curve",
    "sensitivity",
    "zip_plot",
]
