"""Each model chooses its likelihood, and a default fit still answers every question about N."""

import jax
import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.fitting.options import checked_options
from jaxcopas.models import Logistic, Step

STUDIES = jc.load_example("raudenbush1985")


class Floored(Step):
    def probability(self, own, y, se, mean, tau2):
        return 0.1 + 0.9 * own[1] + 0 * y


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "full"),
        ({"model": Step()}, "conditional"),
        ({"model": Step(favours="negative"), "effects": jc.effects.Outliers()}, "conditional"),
        ({"model": Step(), "hold": {"weight2": 0.3}}, "conditional"),
        ({"model": Step(), "hold": {"N": 30}}, "full"),
        ({"model": Step(), "hold": {"alpha": 0.5}}, "full"),
        ({"model": Step(), "method": "full"}, "full"),
        ({"model": Step((0.025, 0.5))}, "full"),
        ({"model": Step(monotone=False)}, "full"),
        ({"model": Logistic()}, "full"),
        ({"model": Floored()}, "full"),
    ],
)
def test_the_likelihood_that_is_used(options, method):
    assert checked_options(1, **options).method == method


def test_a_default_step_fit_answers_about_the_count_as_the_full_fit_does():
    default, full, named = (
        jc.fit(STUDIES, model=Step(), method=method) for method in (None, "full", "conditional")
    )
    assert default.parameters == named.parameters != full.parameters
    assert default.N * default.alpha == pytest.approx(default.n)
    for name in ("N", "alpha"):
        lower, upper = default.confint(name)
        assert lower <= default.parameters[name] <= upper
        ends = (fit.confint(name, calibration="chi2") for fit in (default, full))
        np.testing.assert_allclose(*ends, rtol=1e-5)
    for calibration in ("chi2", "bootstrap"):
        asked = {"calibration": calibration, "replicates": 9, "progress": False}
        ours, theirs = (fit.lr_test(N=40, **asked) for fit in (default, full))
        assert (ours.statistic, ours.p_value) == pytest.approx((theirs.statistic, theirs.p_value))
    profiles = (fit.profile("N", [25, 40], calibration="chi2") for fit in (default, full))
    np.testing.assert_allclose(*(profile.statistic for profile in profiles), rtol=1e-6)
    assert "N" in default.summary(calibration="chi2").shown_intervals
    with pytest.raises(jc.InputError, match="not a parameter of the conditional"):
        named.lr_test(N=40, calibration="chi2")


@pytest.mark.slow
def test_the_pure_functions_make_the_same_choice(x64):
    y, se, fit = STUDIES.y, STUDIES.se, jc.fit(STUDIES, model=Step())
    assert jc.estimate(y, se, model=Step()).loglik == pytest.approx(fit.loglik)
    held = jax.jit(lambda N: jc.estimate(y, se, model=Step(), hold={"N": N}).loglik)(30.0)
    assert held == pytest.approx(jc.fit(STUDIES, model=Step(), hold={"N": 30}).loglik)
    ends = jc.interval(y, se, name="N", model=Step(), calibration="chi2")
    np.testing.assert_allclose(ends, fit.confint("N", calibration="chi2"), rtol=1e-4)
