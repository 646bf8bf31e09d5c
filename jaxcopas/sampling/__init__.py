"""How a study's result varies about its true effect, where that is not as a normal."""

from functools import partial

from jaxcopas.data.exports import homes, load

__all__ = list(homes(__name__))
__getattr__ = partial(load, __name__)
__dir__ = __all__.copy
