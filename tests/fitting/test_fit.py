import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import (
    FULL,
    NAMES,
    R_PACKAGES,
    estimates,
    few_studies_allowed,
    printed_loglik,
    real_data,
)

import jaxcopas as jc

Y, SE = real_data("egger2001")
CURVE = (-0.7, 0.05)


@pytest.mark.parametrize("name", FULL)
def test_reference_maxima_and_intervals(name):
    y, se = real_data(name)
    for expected in (*FULL[name]["fixed"], FULL[name]["joint"]):
        joint = expected is FULL[name]["joint"]
        with few_studies_allowed():
            fit = jc.fit(
                y, se, selection=None if joint else (expected["gamma1"], expected["gamma2"])
            )
        assert fit.converged
        assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
        assert fit.no_selection == (expected["rho"] is None)
        np.testing.assert_allclose(
            estimates(fit), np.array([expected[n] for n in NAMES], float), rtol=1e-3, atol=1e-4
        )
        if not fit.no_selection:
            assert printed_loglik(estimates(fit), y, se) == pytest.approx(fit.loglik, abs=1e-8)
        for parameter, ends in expected["ci95"].items():
            np.testing.assert_allclose(
                fit.confint(parameter, calibration="chi2"), ends, atol=1e-3 * np.ptp(ends)
            )


@pytest.mark.parametrize("name", R_PACKAGES)
@pytest.mark.parametrize("method", ["common", "DL", "ML", "REML"])
def test_random_effects_match_metafor(name, method):
    expected = R_PACKAGES[name]["metafor"]
    plain = jc.random_effects(*real_data(name), method=method)
    # metafor stops iterating once τ² moves by less than 1e-5.
    tolerance = 1e-7 if method in ("common", "DL") else 3e-5
    found = plain.theta, plain.se, plain.tau**2
    np.testing.assert_allclose(found, list(expected[method].values()), atol=tolerance, rtol=0)
    assert plain.Q == pytest.approx(expected["Q"], abs=1e-5)


def test_bounds_are_reported_and_follow_the_region():
    fit = jc.fit(Y, SE, min_probability=0.3)
    assert "min_probability" in fit.active_bounds
    assert stats.norm.cdf(fit.gamma1 + fit.gamma2 / SE.max()) == pytest.approx(0.3)
    assert "min_probability" in fit.confint("N").upper_set_by
    assert "30%" in fit.notes[0]
    y, se = real_data("raudenbush1985")
    fit = jc.fit(y, se, max_slope=3, max_rho=0.5)
    assert (fit.rho, fit.gamma2) == (0.5, pytest.approx(3 * np.median(se)))
    assert fit.at_bound("max_slope") and fit.at_bound("max_rho") and not fit.at_bound("min_N")


@pytest.mark.parametrize("unit", [1e-6, -1.0, 1e6])
def test_unit_shift_sign_and_order_change_nothing(unit):
    base = jc.fit(Y, SE)
    moved = jc.fit(unit * (Y[::-1] + 30), abs(unit) * SE[::-1])
    size = abs(unit)
    scales = np.array([1, 1, 1, size, np.sign(unit), size, unit])
    np.testing.assert_allclose(estimates(moved) / scales - 30 * np.eye(7)[6], estimates(base), 1e-5)
    assert moved.loglik + len(Y) * np.log(size) == pytest.approx(base.loglik, abs=1e-8)
    ends = np.sort(np.array(moved.confint()) / unit) - 30
    np.testing.assert_allclose(ends, base.confint(), atol=1e-6)


AWKWARD = {
    "equal errors": (Y, np.full(16, 0.4)),
    "equal effects": (np.full(16, 0.3), SE),
    "both equal": (np.full(16, 0.3), np.full(16, 0.4)),
    "one huge study": (Y, np.append(SE[:-1], 1e-6)),
    "one tiny study": (Y, np.append(SE[:-1], 1e4)),
    "an outlier": (np.append(Y[:-1], 1e4), SE),
    "three studies": (Y[:3], SE[:3]),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("selection", [None, CURVE])
def test_awkward_data(case, selection):
    y, se = AWKWARD[case]
    with few_studies_allowed():
        fit = jc.fit(y, se, selection=selection)
    assert fit.converged
    for name in ("theta", "tau", "N", "alpha"):
        lower, upper = fit.confint(name)
        assert lower - 1e-12 <= getattr(fit, name) <= upper + 1e-12 < np.inf
    assert fit.confint("N").lower >= len(y)
    if selection is None:
        plain = jc.random_effects(y, se)
        level = stats.norm.logpdf(y, plain.theta, np.hypot(se, plain.tau)).sum()
        assert fit.loglik >= level + len(y) * np.log(2 * np.pi) / 2 - 1e-8


def test_a_held_curve_that_selects_nothing_leaves_rho_missing():
    fit = jc.fit(Y, SE, selection=(12, 0))
    assert fit.no_selection and np.isnan(fit.rho) and fit.N == 16
    assert fit.theta == pytest.approx(jc.random_effects(Y, SE).theta)
    assert fit.confint("rho") == (-0.99, 0.99)


@pytest.mark.parametrize("selection", [None, CURVE])
@pytest.mark.parametrize("name", ["theta", "tau", "rho", "N", "alpha"])
def test_interval_ends_are_where_the_test_rejects(name, selection):
    fit = jc.fit(Y, SE, selection=selection)
    end = fit.confint(name, level=0.9).upper
    assert fit.lr_test(**{name: end}).p_value == pytest.approx(0.1, abs=1e-6)


POINT = dict(zip(NAMES, (50.0, 0.33, -0.6, 0.06, -0.7, 0.3, -0.3), strict=True))


@pytest.mark.parametrize(
    "names",
    [NAMES, ("N", "alpha"), ("alpha",), ("gamma1",), ("gamma2", "N"), ("gamma1", "alpha"),
     ("gamma1", "gamma2"), ("theta", "tau")],
)  # fmt: skip
def test_lr_test_of_any_subset_matches_scipy_on_the_printed_formula(names):
    fit = jc.fit(Y, SE)
    test = fit.lr_test(calibration="chi2", **{name: POINT[name] for name in names})
    start, free = np.array(list(POINT.values())), [name not in names for name in NAMES]

    def loss(x):
        p = start.copy()
        p[free] = x
        inside = p[0] >= 16 and p[1] < 1 and abs(p[4]) <= 0.99 and 0 <= p[3] <= 10 * np.median(SE)
        inside = inside and stats.norm.cdf(p[2] + p[3] / SE.max()) >= 0.1
        return min(-printed_loglik(p, Y, SE), 1e6) if inside else 1e6

    x = start[free]
    for _ in range(4 * any(free)):
        x = optimize.minimize(loss, x, method="Nelder-Mead", options={"adaptive": True}).x
    # The simplex only approaches a maximum that lies on a bound.
    assert -0.02 < test.statistic - 2 * (fit.loglik + loss(x)) < 1e-7
    assert test.df == len(names)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, len(names)))


def test_profile_curve_crosses_the_cut_at_the_interval():
    fit = jc.fit(Y, SE)
    profile = fit.profile("theta", points=60)
    lower, upper = fit.confint()
    inside = (profile.values > lower) & (profile.values < upper)
    np.testing.assert_array_equal(profile.statistic < 3.841459, inside)
    assert fit.profile("N", [fit.N]).loglik[0] == pytest.approx(fit.loglik, abs=1e-8)
    assert fit.lr_test(N=15).p_value == 0


def test_results_survive_pickling_and_leave_jax_in_float32():
    fit = jc.fit(Y, SE)
    again, interval = pickle.loads(pickle.dumps((fit, fit.confint())))
    assert again.confint("N") == fit.confint("N")
    assert interval.upper_set_by == fit.confint().upper_set_by != ()
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("y", "se", "options", "message"),
    [
        (Y, SE[1:], {}, "16 effects but 15"),
        (np.append(Y[:-1], np.nan), SE, {}, "effect of study 16.*NaN"),
        (Y, np.append(np.inf, SE[1:]), {}, "standard error of study 1 .*infinite"),
        (Y[:3], [1, 0, 1], {"labels": "abc"}, "study 'b' is 0; it must be positive"),
        (Y[:2], SE[:2], {}, "at least 3"),
        (np.ones(100_001), np.ones(100_001), {}, "at most 100,000"),
        (["a", "b", "c"], SE[:3], {}, "real numbers"),
        ([Y, Y], [SE, SE], {}, "fit_batch"),
        (Y, SE, {"method": "fll"}, "method must be one of"),
        (Y, SE, {"min_probability": 1}, "min_probability"),
        (Y, SE, {"max_slope": -1}, "max_slope"),
        (Y, SE, {"max_rho": 1}, "max_rho"),
        (Y, SE, {"selection": (1, 2, 3)}, "pair"),
        (Y, SE, {"selection": {"gamma1": 0, "rho": 1}}, "lacks gamma2 and also has 'rho'"),
        (Y, SE, {"method": "em", "start": {"gamma1": 0}}, "start must name .* lacks gamma2, rho"),
        (Y, SE, {"selection": [(0, 1), (1, 2)]}, "not a list of curves"),
        (pd.Series(Y), pd.Series(SE).sort_values(), {}, "different orders"),
        (Y, SE, {"selection": (np.nan, 2)}, "finite"),
        (Y, SE, {"selection": (-9, 0.1)}, "study 8.*yet it was published"),
    ],
)
def test_bad_input_is_named(y, se, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(y, se, **options)


def test_bad_questions_are_named():
    fit = jc.fit(Y, SE, selection=CURVE)
    for ask, message in [
        (lambda: fit.confint("mu"), "must be one of"),
        (lambda: fit.confint(level=95), "level"),
        (fit.lr_test, "at least one"),
        (lambda: fit.lr_test(tau=-1), "tau"),
        (lambda: fit.lr_test(rho=1), "max_rho"),
        (lambda: fit.lr_test(gamma1=0), "holds the curve"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            ask()
    with pytest.warns(jc.CopasWarning, match="only 9 studies"):
        jc.fit(Y[:9], SE[:9])
    with pytest.warns(jc.CopasWarning, match="not χ²"):
        jc.fit(Y, SE).lr_test(rho=0)


def test_a_test_says_when_it_rests_on_the_region():
    fit = jc.fit(*real_data("bcg"))
    assert "min_probability" in fit.lr_test(N=200).set_by
    for values in ({"alpha": 0.05}, {"gamma1": -10}):
        with pytest.warns(jc.CopasWarning, match="min_probability and not the data"):
            assert fit.lr_test(**values).set_by == ("min_probability",)


def test_notes_disclose_tied_peaks_and_effects_that_agree_too_well():
    se = np.repeat(np.linspace(0.1, 0.5, 6), 2)
    fit = jc.fit(0.3 + 0.3 * se * np.tile([1, -1], 6), se)
    assert f"different effect, {0.6 - fit.theta:.3f}, fits almost as well" in fit.notes[0]
    assert "agree more closely" in fit.notes[1]
    assert len(jc.fit(Y, SE).notes) == 1


@pytest.mark.parametrize("name", ["gamma1", "gamma2"])
def test_with_equal_errors_alpha_and_one_curve_parameter_fix_the_other(name):
    fit = jc.fit(np.linspace(-0.3, 0.9, 20), np.full(20, 0.2), calibration="chi2")
    curve = {"gamma1": -1, "gamma2": 0.2}
    expected = fit.lr_test(alpha=0.5).statistic
    assert fit.lr_test(alpha=0.5, **{name: curve[name]}).statistic == pytest.approx(expected)
