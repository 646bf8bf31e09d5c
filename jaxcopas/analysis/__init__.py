"""Fit a selection model, and the analyses that are built on such fits."""
