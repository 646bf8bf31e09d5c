import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcopas as jc
from jaxcopas.optimize.queue import run_queue
from jaxcopas.optimize.solvers import IterativeSolver

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(x, a):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_is_a_jaxopt_solver_that_runs_under_jit_and_vmap():
    solver = jc.BoundedNewton(rosenbrock)
    assert isinstance(solver, IterativeSolver)
    box = jnp.array([-2.0, -2.0]), jnp.array([1.5, 5.0])
    run = jax.jit(jax.vmap(lambda a: solver.run(jnp.array([-1.2, 1.0]), box, a)))
    x, state = run(jnp.array([1.0, -0.5, 3.0]))
    np.testing.assert_allclose(x, [[1, 1], [-0.5, 0.25], [1.5, 2.25]], atol=1e-6)
    assert x[2, 0] == 1.5
    assert (state.error < 1e-12).all()


def test_matches_bounded_least_squares_on_random_problems():
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(60, 6, 5)), 3 * rng.normal(size=(60, 6))
    solver = jc.BoundedNewton(lambda x, a, b: ((a @ x - b) ** 2).sum())
    box = -jnp.ones(5), jnp.ones(5)
    found = jax.jit(jax.vmap(lambda a, b: solver.run(jnp.zeros(5), box, a, b).params))
    expected = [
        optimize.lsq_linear(a, b, (-1, 1), "bvls").x for a, b in zip(matrices, targets, strict=True)
    ]
    np.testing.assert_allclose(found(matrices, targets), expected, atol=1e-6)


def test_leaves_a_saddle_and_keeps_a_held_variable():
    solver = jc.BoundedNewton(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + x[2])
    x, _ = solver.run(jnp.zeros(3), (jnp.array([-3, -3, 0.7]), jnp.array([3, 3, 0.7])))
    np.testing.assert_allclose(np.abs(x), [0, 1, 0.7], atol=1e-6)


def test_backs_away_from_nan_and_admits_an_impossible_start():
    solver = jc.BoundedNewton(lambda x: (10 * x - jnp.log(x)).sum())
    run = jax.jit(lambda start: solver.run(start, (jnp.array([-5.0]), jnp.array([5.0]))))
    assert run(jnp.array([0.9])).params[0] == pytest.approx(0.1, abs=1e-7)
    assert run(jnp.array([-1.0])).state.error == np.inf


def test_queue_solves_each_wanted_task_and_no_other():
    centres = jnp.linspace(-1, 1, 23)
    wanted = jnp.arange(23) % 3 != 1

    def task(index):
        return jnp.zeros(2), (jnp.full(2, -4.0), jnp.full(2, 4.0)), centres[index]

    found = run_queue(jc.BoundedNewton(rosenbrock), task, wanted, lanes=4).minima()
    np.testing.assert_allclose(found.x[wanted, 0], centres[wanted], atol=1e-6)
    assert np.isinf(found.value[~wanted]).all()
