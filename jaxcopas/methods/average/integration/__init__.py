"""Adaptive importance sampling on the host, from data sets to posterior summaries."""
