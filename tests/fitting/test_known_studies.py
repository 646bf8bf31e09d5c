"""A known total, unpublished precisions and exempt studies, against plain SciPy."""

import math
from unittest.mock import patch

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcopas as jc

STEP = jc.models.Step()
RNG = np.random.default_rng(7)
ALL_SE = RNG.uniform(0.08, 0.4, 44)
ALL_Y = RNG.normal(0.2, np.hypot(0.15, ALL_SE))
SURE = np.arange(44) < 5
SEEN = SURE | (ALL_Y / ALL_SE > 1.96) | (RNG.random(44) < 0.4)
Y, SE, EXEMPT, LOST = ALL_Y[SEEN], ALL_SE[SEEN], SURE[SEEN], ALL_SE[~SEEN]


def step_terms(fit, y, se):
    sd = np.hypot(fit.tau, se)
    short = stats.norm.cdf(stats.norm.isf(0.025) * se, fit.theta, sd)
    return np.where(y / se > 1.96, 1, fit.weight2), short * (1 - fit.weight2)


def copas_terms(fit, y, se):
    u, variance = fit.gamma1 + fit.gamma2 / se, fit.tau**2 + se**2
    v = (u + fit.rho * se * (y - fit.theta) / variance) / np.sqrt(1 - fit.rho**2 * se**2 / variance)
    return special.ndtr(v), special.ndtr(-u)


def plain_loglik(terms, at, exempt, lost, unseen):
    """ℓ but for a constant, with the weights of the standard errors found by iteration."""
    chance, miss = terms(at, Y, SE)
    of_lost = terms(at, 0 * lost, lost)[1]
    value = stats.norm.logpdf(Y, at.theta, np.hypot(at.tau, SE)).sum() + np.log(of_lost).sum()
    value += np.log(chance[~exempt]).sum()
    miss = np.append(miss * ~exempt, of_lost)
    weights = np.full(len(miss), 1 / len(miss))
    for _ in range(200):
        weights = (1 + unseen * weights * miss / (weights @ miss)) / (len(miss) + unseen)
    return value + np.log(weights).sum() + unseen * np.log(weights @ miss)


def assert_is_the_maximum(fit, terms, names, *knowledge):
    def loss(values):
        at = type("At", (), fit.parameters | dict(zip(names, values, strict=True)))
        return -plain_loglik(terms, at, *knowledge)

    start = np.array([fit.parameters[name] for name in names])
    found = optimize.minimize(loss, start + 0.02, method="Nelder-Mead", options={"xatol": 1e-5})
    assert loss(start) <= found.fun + 1e-7
    assert found.x[names.index("theta")] == pytest.approx(fit.theta, abs=1e-3)
    return loss


@pytest.mark.parametrize("listed", [len(LOST), 5])
def test_a_step_maximises_the_likelihood_of_all_that_is_known(listed):
    fit = jc.fit(Y, SE, model=STEP, N=44, unpublished_se=LOST[:listed], exempt=EXEMPT)
    knowledge = EXEMPT, LOST[:listed], len(LOST) - listed
    loss = assert_is_the_maximum(fit, step_terms, ["theta", "tau", "weight2"], *knowledge)
    null = optimize.minimize(lambda x: loss([0, *x]), [0.2, 0.3], method="Nelder-Mead")
    drop = 2 * (null.fun - loss([fit.theta, fit.tau, fit.weight2]))
    assert fit.lr_test(theta=0, calibration="chi2").statistic == pytest.approx(drop, abs=1e-3)


@pytest.mark.slow
def test_copas_maximises_it_too():
    fit = jc.fit(Y, SE, N=44, unpublished_se=LOST[:8], exempt=EXEMPT)
    names = ["theta", "tau", "gamma1"] + ["gamma2"] * ("min_slope" not in fit.active_bounds)
    assert_is_the_maximum(fit, copas_terms, names, EXEMPT, LOST[:8], len(LOST) - 8)
    unbiased = jc.fit(Y, SE, N=44, unpublished_se=LOST[:8], exempt=EXEMPT, hold={"rho": 0})
    test = fit.bias_test(19, progress=False)
    assert test.statistic == pytest.approx(2 * (fit.loglik - unbiased.loglik), abs=1e-6)
    assert 0 < test.p_value <= 1
    assert fit.leave_one_out().N.tolist() == [43] * len(Y)


def test_a_total_alone_is_a_held_one():
    known, held = jc.fit(Y, SE, N=44), jc.fit(Y, SE, hold={"N": 44})
    assert (known.theta, known.N) == (held.theta, 44)
    np.testing.assert_allclose(*(f.confint(calibration="chi2") for f in (known, held)), atol=1e-6)
    assert np.ptp(held.confint()) < np.ptp(known.confint()) < np.ptp(jc.fit(Y, SE).confint())


@pytest.mark.slow
@pytest.mark.parametrize("model", [jc.models.Copas(), STEP], ids=str)
def test_a_least_total_matters_only_where_it_binds(model):
    free = jc.fit(Y, SE, model=model, method="full")
    high = round(free.N) + 30
    fits = jc.fit_batch([(Y, SE)] * 2, model=model, method="full", N=([len(Y), high], math.inf))
    exact = jc.fit(Y, SE, model=model, N=high)
    np.testing.assert_allclose(fits.theta, [free.theta, exact.theta], atol=1e-5)
    assert fits.confint("N").lower[1] == high
    assert fits[1].studies.total == (high, math.inf)


def test_exempt_studies_in_padded_arrays_stay_with_their_data():
    lost = np.where(SEEN, np.nan, ALL_SE)
    arrays = (np.stack([each, each[::-1]]) for each in (ALL_Y, ALL_SE, SEEN, SURE, lost))
    y, se, mask, exempt, unpublished_se = arrays
    fits = jc.fit_batch(y, se, mask, exempt=exempt, unpublished_se=unpublished_se)
    one = jc.fit(ALL_Y, ALL_SE, SEEN, exempt=SURE, unpublished_se=LOST)
    np.testing.assert_allclose(fits.theta, one.theta, atol=1e-6)
    assert fits.N.tolist() == [44, 44]
    assert jc.fit_batch([one, one.studies]).theta == pytest.approx(one.theta)


@pytest.mark.parametrize("listed", [0, 6, len(LOST)])
def test_the_average_agrees_with_a_grid(listed):
    lost, exempt, unseen = LOST[:listed], EXEMPT & (listed > 0), len(LOST) - listed
    known = {"unpublished_se": lost, "exempt": exempt} if listed else {}
    result = jc.average(
        Y, SE, models=["none", "step"], favours="positive", N=44, draws=2000, **known
    )
    theta, tau, weight2 = np.meshgrid(
        np.linspace(-0.3, 0.6, 61),
        (np.arange(40) + 0.5) / 70,
        (np.arange(30) + 0.5) / 30,
        indexing="ij",
    )
    at = type(
        "At", (), {"theta": theta[..., None], "tau": tau[..., None], "weight2": weight2[..., None]}
    )
    unit = stats.gmean(SE)
    prior = 0.8 * stats.norm.pdf(theta, 0, 3 * unit) + 0.2 * stats.cauchy.pdf(theta, 0, 3 * unit)
    plain = (
        prior
        * stats.cauchy.pdf(tau, 0, unit)
        * stats.norm.pdf(Y, at.theta, np.hypot(at.tau, SE)).prod(-1)
    )

    def of_unpublished(miss, of_lost):
        # The sum of every product of `unseen` chances, by the recurrence over the studies.
        sums = [1.0] + [0.0] * unseen
        for each in np.moveaxis(np.concatenate([miss * ~exempt, of_lost], axis=-1), -1, 0):
            for degree in range(1, unseen + 1):
                sums[degree] = sums[degree] + each * sums[degree - 1]
        return sums[-1] * of_lost.prod(-1)

    chance, miss = step_terms(at, Y, SE)
    step = (
        plain * chance[..., ~exempt].prod(-1) * of_unpublished(miss, step_terms(at, lost, lost)[1])
    )
    lose = 1 - at.weight2
    random = plain * weight2 ** (~exempt).sum() * of_unpublished(lose + 0 * SE, lose + 0 * lost)
    assert result.bf_selection == pytest.approx(step.sum() / random.sum(), rel=0.005)
    assert result.theta == pytest.approx(np.average(theta, weights=step + random), abs=0.003)
    assert result.N == pytest.approx(44)


@pytest.mark.slow
def test_the_average_keeps_to_a_least_total():
    free, slack, bound = (
        jc.average(Y, SE, N=N) for N in (None, (len(Y), math.inf), (90, math.inf))
    )
    assert slack.theta == pytest.approx(free.theta, abs=1e-9)
    assert bound.confint("N").lower >= 90
    assert "leans to random loss" in str(jc.average(Y, SE, N=200))
    narrow, exact = jc.average(Y, SE, N=(90, 91)), jc.average(Y, SE, N=90)
    assert narrow.theta == pytest.approx(exact.theta, abs=0.005)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"N": 10}, "counts the published studies too"),
        ({"N": len(Y) + 1, "unpublished_se": [0.1, 0.2]}, "and 2 unpublished ones"),
        ({"N": 1000}, "min_probability assumes at least 10"),
        ({"N": 50.5}, "whole number"),
        ({"N": (60, 50)}, "no less than the least"),
        ({"N": math.inf}, "below a billion"),
        ({"N": 44, "hold": {"N": 50}}, "cannot be held as well"),
        ({"N": 44, "method": "em"}, "EM and penalties"),
        ({"N": 44, "model": jc.models.NoSelection()}, "some are known not to be"),
        ({"N": 44, "exempt": np.ones(len(Y))}, "every published study is exempt"),
        ({"unpublished_se": [0.1, math.nan]}, "unknown precision in N"),
        ({"exempt": [0, 3]}, "for each of the"),
        ({"exempt": np.arange(len(Y))}, "true or false"),
        ({"exempt": "registered"}, "read_studies"),
    ],
)
def test_what_cannot_be_is_refused(given, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.fit(Y, SE, **given)


def test_a_model_that_cannot_lose_studies_at_random_has_no_bias_test():
    with pytest.raises(jc.InputError, match="lost at random"):
        jc.fit(Y, SE, model=STEP, N=44).bias_test(19)


def registered(rng, scenario):
    return {"y": Y, "se": SE, "N": 44, "exempt": EXEMPT, "unpublished_se": LOST[:8]}


@pytest.mark.parametrize("fact", ["N", "unpublished_se"])
@pytest.mark.parametrize("generated", [False, True])
def test_a_replicate_with_nothing_missing_is_known_to_be_whole(fact, generated, tmp_path):
    told = []

    def generator(rng, scenario):
        lost = LOST[: rng.integers(2)]
        return {"y": Y[len(lost) : 12], "se": SE[len(lost) : 12], "unpublished_se": lost}

    def noted(data, options, check_share):
        told.append(data.totals)
        raise KeyboardInterrupt

    truth = {"gamma1": 1.5, "gamma2": 0.1, "rho": 0.5, "tau": 0.2, "theta": 0.4, "N0": 12}
    design = {"replicates": 20, "estimators": [{"knows": fact}], "scenarios": truth}
    if generated:
        design |= {"generator": generator, "scenarios": {"theta": 0.4}}
    with patch("jaxcopas.simulation.estimators.fit_all", noted), pytest.raises(KeyboardInterrupt):
        jc.run_study(design, tmp_path / "study", progress=False)
    np.testing.assert_array_equal(told[0], np.full((20, 2), 12))


@pytest.mark.slow
def test_a_study_tells_each_estimator_only_what_it_knows(tmp_path):
    estimators = [
        "full",
        {"knows": "N"},
        {"name": "all", "knows": ["N", "unpublished_se", "exempt"]},
    ]
    design = {"seed": 1, "replicates": 1, "estimators": estimators, "intervals": ["theta"]}
    given = jc.run_study(
        design | {"generator": registered, "scenarios": {"theta": 0.2}}, tmp_path / "given"
    )
    fits = [{}, {"N": 44}, {"N": 44, "exempt": EXEMPT, "unpublished_se": LOST[:8]}]
    expected = [jc.fit(Y, SE, **known).theta for known in fits]
    np.testing.assert_allclose(sorted(given.replicates().theta), sorted(expected), atol=1e-8)

    truth = {"gamma1": -0.6, "gamma2": 0.4, "rho": 0.5, "tau": 0.2, "theta": 0.4, "N0": 40}
    both = {"estimators": [{"knows": "N"}, {"method": "average", "knows": "N"}], "replicates": 3}
    drawn = jc.run_study(design | {"scenarios": truth} | both, tmp_path / "drawn").replicates()
    np.testing.assert_allclose(drawn.N, 40)
    assert set(drawn.estimator) == {"full:N", "average:N"}
