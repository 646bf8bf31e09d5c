"""Climbs from many starts, for any likelihood: the one driver, and its problems and answers."""
