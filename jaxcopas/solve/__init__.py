"""Bounded optimisation and scalar roots. Nothing here knows about meta-analysis."""
