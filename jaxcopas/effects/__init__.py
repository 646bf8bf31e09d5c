"""How true effects vary about their mean: as a normal, or as a mixture of normals."""

from functools import partial

from jaxcopas.data.exports import homes, load

__all__ = list(homes(__name__))
__getattr__ = partial(load, __name__)
__dir__ = __all__.copy
