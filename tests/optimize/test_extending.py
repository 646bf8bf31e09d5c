import numpy as np
import optax
import pytest
from scipy import optimize
from support import estimates, printed_loglik, real_data

import jaxcopas as jc
from jaxcopas import Parameters

Y, SE = real_data("egger2001")
CURVE = (-0.7, 0.05)


@pytest.mark.parametrize("solver", ["lbfgsb", "bfgs", optax.adam(0.03), optax.lbfgs()])
def test_other_solvers_reach_newtons_maximum_inside_and_on_a_bound(solver):
    curves = {"selection": ([-0.7, 0.23], 0.05)}
    fits, newton = (jc.fit_batch([Y] * 2, [SE] * 2, solver=s, **curves) for s in (solver, "newton"))
    assert fits.converged.all()
    np.testing.assert_allclose(estimates(fits), estimates(newton), atol=1e-4)
    assert list(fits.active_bounds) == [(), ("max_rho",)]


def test_a_solver_that_stalls_is_not_called_converged():
    with pytest.warns(jc.CopasWarning, match="did not converge"):
        assert not jc.fit(Y, SE, selection=CURVE, solver=optax.sgd(1e-7)).converged


@pytest.mark.parametrize(
    "penalty",
    [
        lambda p: -2 * p.rho**2 - 5 * p.tau**2 - 4 * p.gamma1**2,
        lambda p: -(((p.N - 30) / 5) ** 2) - 30 * (p.alpha - 0.6) ** 2,
    ],
)
def test_penalised_maximum_is_that_of_the_printed_formula_plus_the_penalty(penalty):
    def total(p):
        return printed_loglik(p, Y, SE) + penalty(Parameters(*p))

    fit = jc.fit(Y, SE, penalty=penalty, max_rho=0.9)
    assert fit.converged and fit.loglik == pytest.approx(total(estimates(fit)), abs=1e-7)
    box = [(16, 200), (0.1, 0.99), (-1, 2), (0, 1), (-0.9, 0.9), (0, 2), (-2, 2)]
    start = (30, 0.6, 0.1, 0.05, -0.5, 0.3, -0.5)
    for _ in range(5):
        found = optimize.minimize(
            lambda p: min(-total(p), 1e6), start, method="Nelder-Mead", bounds=box
        )
        start = found.x
    assert -1e-7 < fit.loglik + found.fun < 1e-2
    for name, side in (("theta", 1), ("N", 1), ("alpha", 0)):
        end = fit.confint(name)[side]
        assert fit.lr_test(**{name: end}).p_value == pytest.approx(0.05, abs=1e-5)


def test_a_penalty_is_read_afresh_for_each_fit_and_then_kept():
    centre = np.array([0.0])

    def penalty(p):
        return -1e6 * ((p.theta - centre) ** 2).sum()

    first = jc.fit(Y, SE, selection=CURVE, penalty=penalty)
    centre[0] = -1
    assert jc.fit(Y, SE, selection=CURVE, penalty=penalty).theta == pytest.approx(-1, abs=1e-3)
    np.testing.assert_allclose(first.confint(), 0, atol=2e-3)
