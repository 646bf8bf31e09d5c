"""Plots, tables and HTML from finished results."""
