"""The traced posterior density of every mechanism, and the points at which it is taken."""
