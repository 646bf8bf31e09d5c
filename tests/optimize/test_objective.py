import jax
import numpy as np
import pytest
from support import central_difference, real_data

from jaxcopas.data.region import Region
from jaxcopas.fitting.search import GeneralSearch
from jaxcopas.models import Probit
from jaxcopas.models.copas.objective import objective, prepare
from jaxcopas.optimize.problem import Effort, Problem
from jaxcopas.optimize.variables import median

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def both_ways(x, problem):
    setting = prepare(problem, fixed_curve=False)
    automatic = jax.jacfwd(lambda x: objective(x, setting)[0][:2])(x)
    return objective(x, setting, one_pass=True)[0][1:3], automatic


@pytest.mark.parametrize(
    ("N", "alpha", "conditional"),
    [(np.nan, np.nan, False), (50, np.nan, False), (np.nan, 0.6, False), (np.nan, np.nan, True)],
)
def test_closed_form_derivatives_are_the_automatic_ones(N, alpha, conditional):
    y, se = real_data("hackshaw1998")
    held = np.array([N, alpha, *[np.nan] * 5])
    problem = Problem(y, se, y < 0.9, None, held, held, Region(), conditional, Effort.ALL)
    for x in ([0.2, 0.4, 0.9, -0.3, 2.0], [-0.5, 0.0, -2.5, -1.0, 3.0]):
        for closed, automatic in zip(*both_ways(np.array(x), problem), strict=True):
            assert np.isfinite(closed).all()
            np.testing.assert_allclose(closed, automatic, rtol=1e-9, atol=1e-9)


@jax.jit
def general_objective(x, problem):
    search = GeneralSearch(model=Probit(), lanes=1, fused=True)
    return search.objective(x, search.prepare(problem))


@pytest.mark.parametrize(
    ("N", "alpha", "conditional", "least"),
    [(np.nan, np.nan, False, 0.05), (50, np.nan, False, 0.05), (np.nan, 0.6, False, 0.05),
     (np.nan, np.nan, True, 0.05), (np.nan, np.nan, False, 0.9)],
)  # fmt: skip
def test_the_general_objective_has_its_own_derivatives_even_past_the_wall(
    N, alpha, conditional, least
):
    y, se = real_data("hackshaw1998")
    held, x = np.array([N, alpha, *[np.nan] * 5]), np.array([0.2, 0.1, 0.4, -0.3, 0.6])
    moderator, region = np.sin(np.arange(len(y)))[:, None], Region(least)
    problem = Problem(y, se, y < 0.9, moderator, held, held, region, conditional, Effort.ALL)
    loss, gradient, hessian, (excess, *_) = general_objective(x, problem)
    assert loss < 1e6 and (excess > 0) == (least == 0.9)
    for order, closed in enumerate((gradient, hessian)):
        expected = central_difference(lambda x, i=order: general_objective(x, problem)[i], x)
        np.testing.assert_allclose(closed, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("width", [32, 384])
def test_the_median_by_ranks_and_by_sorting_is_numpys(width):
    rng = np.random.default_rng(0)
    # Rounding makes ties.
    values, mask = rng.uniform(0.1, 2, (40, width)).round(1), rng.random((40, width)) < 0.6
    expected = [np.median(row[present]) for row, present in zip(values, mask, strict=True)]
    np.testing.assert_array_equal(jax.jit(jax.vmap(median))(values, mask), expected)
