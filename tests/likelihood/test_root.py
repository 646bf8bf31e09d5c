import jax
import jax.numpy as jnp
import pytest

from jaxcopas.likelihood.root import decreasing_root

pytestmark = pytest.mark.usefixtures("x64")


def cube_root(a):
    return decreasing_root(lambda x: a - x**3, 0.0, 0.0, 10.0, 1.0)


def test_root_and_its_derivatives_in_both_modes():
    assert cube_root(8.0) == pytest.approx(2, rel=1e-14)
    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12, rel=1e-12)
    assert jax.jacfwd(cube_root)(8.0) == pytest.approx(1 / 12, rel=1e-12)
    assert jax.jit(jax.hessian(cube_root))(8.0) == pytest.approx(-1 / 144, rel=1e-12)


def test_safeguard_rescues_a_start_from_which_newton_diverges():
    def root(start):
        return decreasing_root(lambda x: -jnp.arctan(x - 1), start, -50.0, 90.0, 1.0)

    assert jax.vmap(root)(jnp.array([-50.0, 4.0, 90.0])) == pytest.approx(1, abs=1e-13)
