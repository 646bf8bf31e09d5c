"""Simulation studies: design, chunks, storage and summaries."""
