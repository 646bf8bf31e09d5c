"""Check the parameter values that a test or a profile holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.estimate.options import Options, each, one_of, require
from jaxcopas.model.parameters import Parameters


def held_values(values: Mapping[str, Any], options: Options, rows: np.ndarray) -> np.ndarray:
    """Named values as an array (rows, 7), NaN where a parameter is free."""
    if not values:
        raise InputError("name at least one parameter to test, as in lr_test(theta=0.0)")
    held = np.full((len(rows), len(Parameters._fields)), np.nan)
    for name, value in values.items():
        one_of(name, "the parameter", Parameters._fields)
        value = each(value, name, len(rows))
        require(np.isfinite(value), value, name, "finite")
        if name in ("tau", "N"):
            require(value >= 0, value, name, "at least 0")
        elif name == "alpha":
            require((value > 0) & (value <= 1), value, name, "above 0 and at most 1")
        elif name == "rho":
            require(np.abs(value) <= options.region.max_rho[rows], value, name, "within max_rho")
        elif name.startswith("gamma") and options.curve is not None:
            fixed = options.curve[rows, int(name == "gamma2")]
            if not np.allclose(value, fixed, rtol=1e-12, atol=0):
                raise InputError(
                    f"this fit holds the curve; to test {name}, fit without selection="
                )
            continue
        held[:, Parameters._fields.index(name)] = value
    if np.isnan(held).all() and len(rows):
        raise InputError("this fit holds the curve already; name another parameter to test")
    return held
