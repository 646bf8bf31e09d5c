"""Simulated data, and simulation studies: their design, running, storage and summaries."""
