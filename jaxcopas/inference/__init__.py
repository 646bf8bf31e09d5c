"""A fit, and the questions put to it."""
