"""XLA may reorder the arithmetic of built-in models, and nothing more."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.effects.mixture import joined
from jaxcopas.models.recipe import Recipe
from jaxcopas.runtime import programs


def test_nan_infinity_and_division_keep_their_meaning(x64):
    def work(x):
        return jnp.stack(
            [jnp.isnan(x + 1), jnp.isinf(2 * x), x >= x, jnp.maximum(x, 1), x / (x + 2)]
        )

    x = np.tile([np.nan, np.inf, -np.inf, 3.0], 16)
    with np.errstate(invalid="ignore"):
        expected = [np.isnan(x), np.isinf(x), x >= x, np.maximum(x, 1), x / (x + 2)]
    np.testing.assert_array_equal(programs.jitted(work, regroup=True)(x), expected)


def test_nothing_is_regrouped_if_an_option_that_limits_it_is_gone(monkeypatch):
    monkeypatch.setattr(programs.jax, "__version_info__", (0, 12, 1))
    assert programs.sums_in_one_pass(has_user_code=False)
    monkeypatch.setitem(programs._REGROUPING, "xla_cpu_fast_math_honor_something_gone", True)
    assert not programs.sums_in_one_pass(has_user_code=False)


class Wide(jc.effects.Effects):
    def components(self, own):
        return [(0.9, 0, 0.5), (0.1, 0, 5.5)]


class Floored(jc.models.Logistic):
    def probability(self, own, y, se, mean, tau2):
        return 0.1 + 0.9 * super().probability(own, y, se, mean, tau2)


@pytest.mark.parametrize("model", [Floored(), joined(jc.models.Step(), Wide())], ids=repr)
def test_a_users_arithmetic_is_never_regrouped(model):
    assert Recipe.for_search(jc.models.Step(), 32, False, None, None).regroups
    assert not Recipe.for_search(model, 32, False, None, None).regroups
