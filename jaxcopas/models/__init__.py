"""The selection models: how a study's result bears on its chance of publication."""

from functools import partial

from jaxcopas.data.exports import homes, load

__all__ = list(homes(__name__))
__getattr__ = partial(load, __name__)
__dir__ = __all__.copy
