"""The same fit with its moderators measured from other values, where θ is then the effect."""

from dataclasses import replace

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.errors import InputError
from jaxcopas.inference.engine import Engine, Fitted


class _Shifted(DataSets):
    def __init__(self, data: DataSets, origin: np.ndarray) -> None:
        self._data, self._origin = data, origin
        self.sizes, self.status = data.sizes, data.status
        self.coding, self.clustered = data.coding, data.clustered

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._data.flat(rows)

    def flat_moderators(self, rows: np.ndarray) -> np.ndarray:
        return self._data.flat_moderators(rows) - self._origin

    def flat_clusters(self, rows: np.ndarray) -> np.ndarray:
        return self._data.flat_clusters(rows)


def measured_from(fitted: Fitted, origin: np.ndarray) -> Fitted:
    """`origin` is one coded row of moderators."""
    data, options, parameters = fitted.data, fitted.options, fitted.peak.parameters
    if "theta" in options.hold and origin.any():
        raise InputError("this fit holds the intercept, so it has no interval for another effect")
    theta, parameters = options.names.index("theta"), parameters.copy()
    parameters[:, theta] += parameters[:, theta + 1 :] @ origin
    engine = Engine(_Shifted(data, origin), options)
    return replace(fitted, engine=engine, peak=fitted.peak._replace(parameters=parameters))
