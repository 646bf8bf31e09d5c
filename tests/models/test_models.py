import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import integrate, optimize, stats
from support import HERE, central_difference, real_data

import jaxcopas as jc
from jaxcopas.cli import main
from jaxcopas.models import Copas, Custom, Logistic, Probit, Step
from jaxcopas.read.reader import example_path

REFERENCE = json.loads((HERE / "reference/metafor.json").read_text())
METAFOR = REFERENCE["examples"]
Y, SE = real_data("raudenbush1985")
THREE = Step(monotone=False)


def logistic(params, y, se):
    return jax.nn.sigmoid(params["a"] + params["b"] * y / se)


REGION = {"a": 0.0, "b": 0.5}, {"a": (-3, 3), "b": (0, 3)}
LOGISTIC = Custom(logistic, *REGION)
JUMP = Custom(
    lambda p, y, se: jnp.where(y / se > 1.959964, 1, p["w"]), {"w": 0.5}, {"w": (0.01, 1)}
)


@pytest.mark.parametrize(
    ("model", "own"),
    [
        (Copas(), (-0.5, 0.1, 0.8)),
        (Probit(), (-1, -1.5)),
        (Step((0.025, 0.5)), (1, 0.5, 0.1)),
        (Step((0.025, 0.2), "negative", False), (0.3, 1, 0.6)),
        (Step((0.025,), "both"), (1, 0.2)),
        (Logistic(), (100,)),
        (Logistic("both"), (5,)),
        (LOGISTIC, (-2, 2.5)),
        (JUMP, (0.1,)),
    ],
    ids=repr,
)
def test_q_is_the_mean_of_the_chance_of_publication(model, own, x64):
    own, z = jnp.array(own, float), np.linspace(-8, 8, 400_001)
    for se, mean, tau2 in [(0.3, 0.2, 0.04), (0.02, -0.1, 0.09), (1.0, 0.0, 0.0)]:
        chance = np.exp(
            model.log_probability(own, mean + z * np.sqrt(tau2 + se**2), se, mean, tau2)
        )
        expected = integrate.trapezoid(chance * stats.norm.pdf(z), z)
        found = 1 - model.miss(own, jnp.array([se]), jnp.array(mean), tau2)
        np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("name", "alternative", "moderated"),
    [("raudenbush1985", "greater", False), ("bcg", "less", False), ("egger2001", "less", False),
     ("normand1999", "less", False), ("egger2001", "less", True)],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:There are only 9")
def test_the_conditional_step_fit_is_metafors_selmodel(name, alternative, moderated):
    wanted = {"alternative": alternative, "moderated": moderated, "steps": [0.025]}
    (case,) = (c for c in METAFOR[name]["selmodel"] if all(c[k] == wanted[k] for k in wanted))
    (y, se), sign = real_data(name), 1 if alternative == "greater" else -1
    moderators = METAFOR[name]["moderators"] if moderated else None
    fit = jc.fit(sign * y, se, model=THREE, method="conditional", moderators=moderators)
    found = sign * fit.theta, *(sign * fit.beta), fit.tau2, fit.weight2 / fit.weight1
    gain = fit.loglik - len(y) * np.log(2 * np.pi) / 2 - case["loglik"]
    if (name, moderated) == ("egger2001", False):
        # metafor stops on the lower of two peaks. Held there, we find its likelihood.
        assert gain > 0.01
        fit = jc.fit(sign * y, se, model=THREE, method="conditional", calibration="chi2")
        assert fit.lr_test(tau=case["tau2"] ** 0.5).statistic == pytest.approx(2 * gain, abs=1e-5)
        return
    np.testing.assert_allclose(found, [*case["beta"], case["tau2"], case["delta"][1]], 1e-3, 1e-4)
    assert -1e-7 < gain < 1e-3
    if not fit.at_bound():
        assert fit.standard_errors().theta == pytest.approx(case["se"][0], rel=2e-3)


@pytest.mark.parametrize("case", REFERENCE["logistic"], ids=lambda case: case["name"])
def test_the_conditional_logistic_fit_is_metafors_selmodel(case):
    (y, se), sign = real_data(case["name"]), -1 if case["alternative"] == "less" else 1
    model = Logistic("both" if case["alternative"] == "two.sided" else "positive")
    fit = jc.fit(sign * y, se, model=model, method="conditional")
    if (case["name"], case["alternative"]) == ("egger2001", "less"):
        # metafor stops on the lower of two peaks. Held at its τ, we find the rest.
        highest, hold = fit.loglik, {"tau": case["tau2"] ** 0.5}
        fit = jc.fit(sign * y, se, model=model, method="conditional", hold=hold)
        assert highest - fit.loglik > 1.5
    found = sign * fit.theta, fit.tau2, fit.loglik - len(y) * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(found, [*case["beta"], case["tau2"], case["loglik"]], 0, 1e-3)
    assert fit.delta == pytest.approx(case["delta"][0], rel=1e-3, abs=1e-3)


def test_a_custom_step_is_the_built_in_one():
    data = jc.simulate(
        0, {"weight1": 1, "weight2": 0.2, "tau": 0.3, "theta": 0.3}, 50, 6, model=THREE
    )
    ours, theirs = (jc.fit_batch(*data, model=model) for model in (THREE, JUMP))
    assert (ours.weight1 == 1).all()
    np.testing.assert_allclose(theirs.loglik, ours.loglik, atol=2e-3)
    np.testing.assert_allclose([theirs.theta, theirs.w], [ours.theta, ours.weight2], atol=1e-3)
    assert pickle.loads(pickle.dumps(LOGISTIC)) == LOGISTIC != JUMP


def test_a_vanishing_chance_on_the_way_is_not_taken_for_an_undefined_model():
    # At b near 3, the added study has a chance whose square underflows.
    fits = jc.fit_batch([([*Y, -0.2], [*SE, 0.2 / z]) for z in range(120, 240, 10)], model=LOGISTIC)
    assert np.isfinite(fits.loglik).all()


def test_the_general_search_finds_the_copas_fit():
    y, se = real_data("egger2001")

    def chance(p, y, s):
        variance, u = p["tau2"] + s**2, p["u"] + p["gamma2"] * (1 / s - 1 / se.max())
        top = u + p["r"] * s * (y - p["theta"]) / variance
        return jnp.exp(jc.log_ndtr(top / jnp.sqrt(1 - p["r"] ** 2 * s**2 / variance)))

    def q(p, s):
        return jnp.exp(jc.log_ndtr(p["u"] + p["gamma2"] * (1 / s - 1 / se.max())))

    bounds = {"u": (stats.norm.ppf(0.1), 2), "gamma2": (0, 0.5), "r": (-0.99, 0.99)}
    model = Custom(chance, {"u": 0, "gamma2": 0.1, "r": -0.5}, bounds, q=q)
    year = {"year": METAFOR["egger2001"]["moderators"]["year"]}
    general, closed = jc.fit(y, se, model=model, moderators=year), jc.fit(y, se, moderators=year)
    assert general.loglik == pytest.approx(closed.loglik, abs=1e-7)
    for name in ("theta", "year", "tau", "N", "alpha"):
        assert general.parameters[name] == pytest.approx(closed.parameters[name], 1e-4, 1e-6)
    for values in ({"year": 0}, {"N": 40}, {"alpha": 0.4}):
        ours, theirs = (f.lr_test(calibration="chi2", **values) for f in (general, closed))
        assert ours.statistic == pytest.approx(theirs.statistic, abs=1e-5)


@pytest.mark.parametrize("model", [THREE, Probit()], ids=repr)
def test_intervals_end_where_tests_reject_and_units_do_not_matter(model):
    fit = jc.fit(Y, SE, model=model)
    summary = fit.summary()
    for name in ("theta", "tau", "N", model.names[-1]):
        interval = summary.intervals[name]
        assert interval.lower <= np.nan_to_num(fit.parameters[name]) <= interval.upper
        if "bounds" not in interval.upper_set_by:
            assert fit.lr_test(**{name: interval.upper}).p_value == pytest.approx(0.05, abs=1e-5)
    assert fit.lr_test(alpha=summary.intervals["alpha"].lower).p_value == pytest.approx(0.05, 1e-3)
    scaled = jc.fit(1e3 * Y[::-1], 1e3 * SE[::-1], model=model)
    assert (scaled.theta / 1e3, scaled.N) == pytest.approx((fit.theta, fit.N), rel=1e-5)
    assert json.loads(fit.to_json())["model"]["name"] == type(model).__name__.lower()


def test_monotone_weights_stay_in_order_when_one_is_held():
    model = Step((0.025, 0.5), "negative")
    fit = jc.fit(*real_data("egger2001"), model=model, method="conditional", calibration="chi2")
    y, se = real_data("egger2001")

    def loglik(w2, w3, tau, theta):
        cuts, sd = -stats.norm.ppf([0.025, 0.5]), np.hypot(tau, se)
        above = stats.norm.sf((cuts[:, None] * se + theta) / sd)
        q = above[0] + w2 * (above[1] - above[0]) + w3 * (1 - above[1])
        weight = np.array([1, w2, w3])[(-y / se < cuts[:, None]).sum(axis=0)]
        return np.sum(np.log(weight / q / sd) - 0.5 * ((y - theta) / sd) ** 2)

    assert 1 == fit.weight1 >= fit.weight2 >= fit.weight3
    assert fit.loglik == pytest.approx(loglik(fit.weight2, fit.weight3, fit.tau, fit.theta))
    best = optimize.minimize(
        lambda x: -loglik(x[0], 0.8, *x[1:]), (0.9, 0.4, -0.5), bounds=[(0.8, 1), (0, 2), (-2, 2)]
    )
    assert fit.profile("weight3", [0.8]).loglik[0] == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
def test_the_estimate_has_exact_derivatives(x64):
    def theta(y):
        return jc.estimate(y, SE, model=THREE, method="conditional").theta

    gradient = jax.grad(theta)(jnp.array(Y))
    moved = [(Y + step * np.eye(len(Y))[3], SE) for step in (1e-5, -1e-5)]
    up, down = jc.fit_batch(moved, model=THREE, method="conditional").theta
    assert gradient[3] == pytest.approx((up - down) / 2e-5, rel=1e-4)

    fit = jc.fit(Y, SE, model=THREE, method="conditional")
    gamma = np.array([fit.weight1, fit.weight2, fit.tau, fit.theta])
    assert jc.conditional_loglik(gamma, Y, SE, model=THREE) == pytest.approx(fit.loglik)
    point = np.array([1, 0.3, 0.2, 0.0])
    expected = central_difference(lambda g: jc.profile_loglik(g, Y, SE, model=THREE), point)
    np.testing.assert_allclose(
        jax.grad(jc.profile_loglik)(point, Y, SE, model=THREE), expected, 1e-5
    )


@pytest.fixture(scope="module")
def selected():
    data = jc.simulate(1, (1, 0.05, 0.1, 0.1), 200, model=THREE, se=np.linspace(0.1, 0.5, 200))
    return jc.fit(*data, model=THREE)


def test_the_bootstrap_finds_selection_on_significance(selected):
    assert selected.bias_test(99).p_value <= 0.02


@pytest.mark.slow
def test_the_bootstrap_agrees_with_one_drawn_by_inversion(selected):
    end, se, count = selected.confint("theta", 0.7).upper, selected.studies.se, 20_000
    null = jc.fit(selected, model=THREE, hold={"theta": end})
    sd, share = np.hypot(null.tau, se), null.weight2 / null.weight1
    short = stats.norm.cdf(1.959964 * se, end, sd)
    mass = np.random.default_rng(0).uniform(0, share * short + 1 - short, (count, len(se)))
    quantile = np.where(mass < share * short, mass / share, mass + (1 - share) * short)
    refits = jc.fit_batch(stats.norm.ppf(quantile, end, sd), np.tile(se, (count, 1)), model=THREE)
    again, seen = (fit.lr_test(theta=end, calibration="chi2") for fit in (refits, selected))
    drawn = selected.lr_test(theta=end, calibration="bootstrap", replicates=count).p_value
    # Three Monte Carlo errors of the difference.
    assert drawn == pytest.approx((again.statistic >= seen.statistic).mean(), abs=0.014)


def test_an_empty_band_is_named():
    with pytest.warns(jc.CopasWarning, match="No study falls in the band p ≤ 0.025.*positive"):
        fit = jc.fit(*real_data("bcg"), model=THREE)
    assert fit.converged and "No study falls" in repr(fit)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Step((0.5, 0.025)), "rising"),
        (lambda: Step((5,)), "one-sided p-values"),
        (lambda: Step(favours="up"), "favours must be"),
        (lambda: Custom(logistic, {"a": 0}, REGION[1]), "must agree"),
        (lambda: Custom(logistic, {"a": 9, "b": 1}, REGION[1]), "start of a"),
        (lambda: Custom(logistic, REGION[0], {"a": (0, np.inf), "b": (0, 1)}), "finite"),
        (lambda: Custom(lambda p, y, se: np.exp(y), *REGION), "must be a JAX function"),
        (lambda: jc.fit(Y, SE, model=Step), "with its brackets"),
        (lambda: jc.fit(Y, SE, model=THREE, max_rho=0.5), "no limit of the Step"),
        (lambda: jc.fit(Y, SE, model=THREE, selection=(0, 1)), "for the Copas model"),
        (lambda: jc.fit(Y, SE, model=THREE).lr_test(weight2=2), "within the model's region"),
        (lambda: jc.fit(Y, SE, model=Custom(lambda p, y, s: p["b"] + y, *REGION)), "not a probab"),
        (lambda: jc.fit(Y, SE, model=Custom(logistic, *REGION, q=lambda p, s: 0.9)), "mean of the"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


def test_the_command_line_takes_a_model():
    def run(*flags):
        return CliRunner().invoke(main, ["fit", str(example_path("raudenbush1985")), *flags])

    record = json.loads(
        run("--model", "step", "--no-monotone", "--test", "weight2=1", "--json").stdout
    )
    fit = jc.fit(Y, SE, model=THREE)
    assert record["estimates"] == pytest.approx(dict(fit.parameters))
    assert record["test"]["p_value"] == pytest.approx(fit.lr_test(weight2=1).p_value)
    assert "has no setting 'cuts'" in run("--cuts", "0.05").stderr
