"""The model's former home, until its importers name the package."""

from jaxcopas.models.copas import Copas

__all__ = ["Copas"]
