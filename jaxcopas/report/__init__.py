"""All that is said and drawn about results: the answer, tables, records, plots and pages.

These modules import the results, and no result imports them. A result that is asked to show itself
looks up a name of `__init__.pyi` here, as in `report.summarise(fit)`, which loads it on first use.
"""

from functools import partial

from jaxcopas.data.exports import load

__getattr__ = partial(load, __name__)
