"""The same fit with its moderators measured from other values, where θ is then the effect."""

from dataclasses import replace

import numpy as np

from jaxcopas.data.batch import DataSets, Derived
from jaxcopas.data.errors import InputError
from jaxcopas.inference.engine import Engine, Fitted
from jaxcopas.inference.sampled import Sampled


class Shifted(Derived):
    """The same data sets with their moderators measured from `origin`."""

    def __init__(self, data: DataSets, origin: np.ndarray) -> None:
        super().__init__(data)
        self._origin = origin

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return super().flat_moderators(rows) - self._origin


def measured_from(fitted: Fitted, origin: np.ndarray) -> Fitted:
    """`origin` is one coded row of moderators."""
    data, options, parameters = fitted.data, fitted.options, fitted.peak.parameters
    if "theta" in options.hold and origin.any():
        raise InputError("this fit holds the intercept, so it has no interval for another effect")
    theta, parameters = options.names.index("theta"), parameters.copy()
    parameters[:, theta] += parameters[:, theta + 1 :] @ origin
    engine = Engine(Sampled(Shifted(data.reported, origin), options.sampling), options)
    return replace(fitted, engine=engine, peak=fitted.peak._replace(parameters=parameters))
