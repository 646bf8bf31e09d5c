"""Plots, each returned as a matplotlib figure."""

from jaxcopas.report.qq import qq

__all__ = ["qq"]
