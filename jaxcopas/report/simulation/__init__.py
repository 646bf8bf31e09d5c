"""Plots of a simulation study across its conditions, and the page that gathers them."""
