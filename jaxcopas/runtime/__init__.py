"""Run any traced function over many data sets. Knows no statistics."""
