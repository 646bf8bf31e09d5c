"""The selection models: how a study's result bears on its chance of publication."""

from jaxcopas.models.base import Model
from jaxcopas.models.copas import Copas
from jaxcopas.models.custom import Custom
from jaxcopas.models.probit import Probit
from jaxcopas.models.step import Step

__all__ = ["Copas", "Custom", "Model", "Probit", "Step"]
