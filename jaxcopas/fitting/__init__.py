"""Fit a selection model, with its intervals, tests, bootstrap and sensitivity analyses."""
