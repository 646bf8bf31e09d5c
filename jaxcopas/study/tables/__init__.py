"""A study's results as tables, and the files of them that a run leaves in its directory."""
