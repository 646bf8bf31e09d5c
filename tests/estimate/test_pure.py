import jax
import numpy as np
import pytest
from support import estimates, real_data

import jaxcopas as jc

pytestmark = pytest.mark.usefixtures("x64")


def test_estimate_under_jit_and_vmap_is_the_fit():
    sets = [real_data(name) for name in ("egger2001", "bcg", "raudenbush1985")]
    y, se = np.full((2, 4, 19), np.nan)
    for row, (effects, errors) in enumerate(sets):
        y[row, : len(effects)], se[row, : len(effects)] = effects, errors
    found = jax.jit(jax.vmap(jc.estimate))(y, se, ~np.isnan(y))
    fits = jc.fit_batch(sets)
    np.testing.assert_allclose(estimates(found)[:, :3], estimates(fits), rtol=1e-5, atol=1e-7)
    assert found.converged.tolist() == [True, True, True, False]
    assert found.no_selection.tolist() == [False, True, False, False]
    assert found.active_bounds["max_rho"].tolist() == [False, False, True, False]
    assert np.isnan(found.theta[3])


def test_estimate_refuses_float32():
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="float32 is too coarse"):
        jc.estimate(*real_data("bcg"))
