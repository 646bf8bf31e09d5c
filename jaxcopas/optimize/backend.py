"""The one import of jaxopt, without its notice that it is no longer maintained."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message="JAXopt is no longer maintained")
    import jaxopt
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["IterativeSolver", "OptStep", "jaxopt"]
