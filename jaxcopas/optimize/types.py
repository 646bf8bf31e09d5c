"""The former home of `Solver`, until its importers name `problem`."""

from jaxcopas.optimize.problem import Solver

__all__ = ["Solver"]
