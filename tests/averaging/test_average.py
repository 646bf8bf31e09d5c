import json
import re
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from command import example_file, jaxcopas
from scipy.special import logsumexp, ndtr
from scipy.stats import cauchy, halfcauchy, norm
from support import HERE, middles

import jaxcopas as jc

SMOKE = jc.load_example("hackshaw1998")
Y, SE = SMOKE.y, SMOKE.se
NAMES = ("theta", "tau", "N")
WITHOUT_SKEWED = {
    "none": 10, "outliers": 18, "copas": 14, "step": 14, "two-sided": 23, "p-hacking": 10,
    "probit": 11,
}  # fmt: skip


def numbers(result):
    return np.array([[getattr(result, name), *result.confint(name)] for name in NAMES])


@pytest.mark.parametrize("null_weight", [0, 0.5])
def test_a_step_and_no_selection_agree_with_a_grid(null_weight):
    y, se = Y[:12], SE[:12]
    theta = np.append(middles(-1, 1.4, 240), 0)[:, None, None]
    tau = halfcauchy.ppf(middles(0, 1, 100), scale=0.2)[:, None]
    weight = np.append(middles(0, 1, 50), 1)
    prior = 0.01 * (0.2 * cauchy.pdf(theta[:-1], 0, 0.5) + 0.8 * norm.pdf(theta[:-1], 0, 0.5))
    mass = np.append(prior * (1 - null_weight), null_weight)
    loglik = total = 0
    for effect, error in zip(y, se, strict=True):
        sd = np.hypot(tau, error)
        q = weight + (1 - weight) * norm.sf(1.959964 * error, theta, sd)
        loglik += norm.logpdf(effect, theta, sd) + np.log(weight ** (effect < 1.959964 * error) / q)
        total += np.minimum(1 / q, 100)
    joint = np.exp(loglik) * mass[:, None, None] * np.append(np.full(50, 3 / 50), 1)
    joint /= joint.sum()
    by_theta = logsumexp(loglik, axis=(1, 2), b=np.append(np.full(50, 3 / 50), 1))
    bf_effect = np.exp(by_theta[:-1] - by_theta[-1]) @ prior.ravel()

    models = {jc.models.Step(): 3, "none": 1}
    found = jc.average(
        y, se, models=models, null_weight=null_weight, theta_scale=0.5, tau_scale=0.2, draws=4000
    )
    selected = joint[..., :-1].sum()
    assert found.weights["step at 0.025 (positive)"] == pytest.approx(selected, abs=0.005)
    assert found.bf_selection == pytest.approx(selected / (1 - selected) / 3, rel=0.02)
    assert found.bf_effect == pytest.approx(bf_effect, rel=0.03)
    for name, values in zip(NAMES, (theta, tau, total), strict=True):
        assert abs(getattr(found, name) - (joint * values).sum()) < 0.02 * found.sd(name)
    upper = np.interp(0.975, joint.sum((1, 2))[:-1].cumsum() + joint[-1].sum(), theta[:-1].ravel())
    assert abs(found.confint()[1] - (upper + 0.005)) < 0.05 * found.sd()
    below = [(joint * norm.cdf(end, theta, tau)).sum() for end in found.prediction_interval(0.87)]
    assert below == pytest.approx([0.065, 0.935], abs=0.005)


@pytest.mark.slow
def test_unit_sign_order_and_batch_change_nothing():
    one = jc.average(Y, SE, null_weight=0.3)
    many = jc.average(
        [(Y, SE), (1e-6 * Y[::-1], 1e-6 * SE[::-1]), (-Y, SE), (Y[:9], SE[:9])], null_weight=0.3
    )
    found, expected = numbers(many), numbers(one)
    np.testing.assert_allclose(found[..., 0], expected, rtol=1e-7)
    np.testing.assert_allclose(found[..., 1], expected * [[1e-6], [1e-6], [1]], rtol=1e-7)
    np.testing.assert_allclose(found[0, :, 2], -expected[0, [0, 2, 1]], rtol=1e-7)
    np.testing.assert_allclose(found[1:, :, 2], expected[1:], rtol=1e-7)
    np.testing.assert_allclose(many.bf_selection[:3], one.bf_selection, rtol=1e-7)
    assert sum(one.weights.values()) == pytest.approx(1)
    up, down = jc.average(Y, SE, favours="positive"), jc.average(-Y, SE, favours="negative")
    assert up.theta == pytest.approx(-down.theta, rel=1e-9)
    up, down = (jc.average(Y, SE, models=["copas"], favours=to) for to in ("positive", "negative"))
    assert up.theta < jc.random_effects(Y, SE).theta < down.theta


@pytest.mark.slow
def test_an_effect_of_exactly_0_may_be_the_heaviest_submodel():
    """Its variance, which is only rounding, once set the width of the bins."""
    options = {"null_weight": 0.5, "favours": "negative", "draws": 4000}
    found = jc.average(-Y[:6], SE[:6], **options)
    assert not found.doubtful and np.ptp(found.confint()) > 3 * found.sd()


def test_a_bayesian_copas_fit_recovers_the_truth():
    se = np.random.default_rng(0).uniform(0.1, 0.8, (1, 4000))
    y, se, mask = jc.simulate(0, (-1.0, 0.3, 0.8, 0.1, 0.2), 4000, 1, se=se)
    found = jc.average(y[0], se[0], mask[0], models=[jc.models.Copas()])
    assert found.weights == {"Copas": 1} and found.bf_selection > 1e4
    for name, truth in zip(NAMES, (0.2, 0.1, 4000), strict=True):
        assert abs(getattr(found, name) - truth) < 3 * found.sd(name)
    assert jc.random_effects(y[0], se[0], mask[0]).theta - 0.2 > 5 * found.sd()


@pytest.mark.slow
def test_a_custom_model_gives_the_answer_of_the_model_it_copies():
    custom = jc.models.Custom(
        lambda p, y, se: jnp.where(y / se > 1.959964, 1, p["w"]), {"w": 0.5}, {"w": (0, 1)}
    )
    own, step = (jc.average(-Y, SE, models=[model]) for model in (custom, jc.models.Step()))
    np.testing.assert_allclose(numbers(own), numbers(step), rtol=2e-3)
    for ours, theirs in zip(own.influence(), step.influence(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())


def test_a_model_that_rules_a_study_out_gives_no_number():
    def probability(p, y, se):
        return jnp.where(y > 0, p["w"], 0)

    model = jc.models.Custom(probability, {"w": 0.5}, {"w": (0.1, 1)}, q=lambda p, se: p["w"])
    with pytest.raises(jc.InputError, match="no chance of publication"):
        jc.average(Y, SE, models=[model])
    assert jc.average(Y, SE, models=["none", model]).weights["no selection"] == 1


@pytest.mark.slow
def test_skewed_true_effects_are_not_taken_for_selection():
    rng = np.random.default_rng(7)
    se = rng.uniform(0.1, 0.4, (20, 150))
    y = rng.normal(0.2 + 0.4 * (rng.exponential(size=se.shape) - 1), se)
    assert np.abs(jc.average(y, se, draws=1000).theta - 0.2).max() < 0.3


@pytest.mark.slow
def test_effects_without_parameters_apply_under_no_selection_too():
    y, se, effects = np.append(Y[:11], 2.5), np.append(SE[:11], 0.1), jc.effects.StudentT(3)
    theta = middles(-1, 2, 300)[:, None, None]
    tau = halfcauchy.ppf(middles(0, 1, 600), scale=0.2)[:, None]
    densities = sum(
        share * norm.pdf(y, theta, np.sqrt(part * tau**2 + se**2))
        for share, _, part in effects.components(())
    )
    joint = densities.prod(axis=2, keepdims=True)
    joint *= 0.2 * cauchy.pdf(theta, 0, 0.5) + 0.8 * norm.pdf(theta, 0, 0.5)
    options = {"models": ["none"], "theta_scale": 0.5, "tau_scale": 0.2, "draws": 4000}
    found = jc.average(y, se, effects=effects, **options)
    assert abs(found.theta - (joint * theta).sum() / joint.sum()) < 0.02 * found.sd()
    assert abs(found.theta - jc.average(y, se, **options).theta) > 0.5 * found.sd()


@pytest.mark.slow
def test_outliers_count_as_no_selection_in_the_bayes_factor():
    found = jc.average(Y, SE, models={"none": 1, "outliers": 3, "step": 4})
    selected = found.weights["step at 0.025"]
    assert found.bf_selection == pytest.approx(selected / (1 - selected))
    assert np.isnan(jc.average(Y, SE, models=["none", "outliers"]).bf_selection)


@pytest.mark.parametrize("null_weight", [0, 0.5])
@pytest.mark.slow
def test_priors_and_bayes_factors_allow_for_what_the_probit_cuts_out(null_weight):
    """Against plain Monte Carlo from the prior, by rejection."""
    y, se, rng, count = Y[:4], SE[:4], np.random.default_rng(0), 400_000
    unit = np.exp(np.log(se).mean())
    theta = np.where(rng.random(count) < 0.8, rng.normal(size=count), rng.standard_cauchy(count))
    theta = 0.9 * theta * (rng.random(count) >= 0.5)
    tau, probit = 0.2 * np.abs(rng.standard_cauchy(count)), rng.random(count) < 0.75
    a, b = norm.ppf(rng.uniform(0.1, 0.45, count)), rng.uniform(0.5, 1.3, count)
    floor = np.where(probit, rng.uniform(0, 0.1, count), 1)

    def index(s):
        return (a + b * theta / s) / np.sqrt(1 + b**2 * (1 + tau**2 / s**2))

    kept = ~probit | (index(unit) + 0.1 * rng.normal(size=count) > norm.ppf(0.15))
    likelihood = 1
    for effect, s in zip(y, se, strict=True):
        chance, q = floor + (1 - floor) * ndtr([a + b * effect / s, index(s)])
        likelihood *= norm.pdf(effect, theta, np.hypot(tau, s)) * chance / q
    used = kept & ((theta != 0) | (null_weight > 0))

    options = {"models": {"none": 1, "probit": 3}, "favours": "positive", "draws": 4000}
    options |= {"null_weight": null_weight, "theta_scale": 0.9, "tau_scale": 0.2}
    found = jc.average(y, se, **options)
    assert found.prior_weights["probit"] == pytest.approx(probit[used].mean(), abs=0.003)
    assert f"probit ({found.prior_weights['probit']:.0%})" in str(found)
    selection = likelihood[used & probit].mean() / likelihood[used & ~probit].mean()
    assert found.bf_selection == pytest.approx(selection, rel=0.02)
    effect = likelihood[kept & (theta != 0)].mean() / likelihood[kept & (theta == 0)].mean()
    assert found.bf_effect == pytest.approx(effect, rel=0.02)
    if null_weight:
        printed = re.search(r"probability\s+(0\.\d+)", str(found))[1]
        assert float(printed) == pytest.approx((theta[kept] == 0).mean(), abs=0.003)


@pytest.mark.slow
def test_prior_weights_vary_in_a_batch_only_with_given_scales():
    sets = [(Y, SE), (Y, 20 * SE), (Y[:2], SE[:2])]
    with pytest.warns(jc.CopasWarning, match="fewer than 3"):
        usual, given = jc.average(sets), jc.average(sets, theta_scale=1)
    assert usual.prior_weights == jc.average(Y, SE).prior_weights
    alone = [jc.average(*one, theta_scale=1).prior_weights["probit"] for one in sets[:2]]
    assert given.prior_weights["probit"] == pytest.approx([*alone, np.nan], nan_ok=True)
    assert f"probit ({alone[0]:.0%} to {alone[1]:.0%})" in str(given)


@pytest.mark.slow
def test_the_probit_restores_coverage_when_publication_rises_smoothly():
    rng, sets = np.random.default_rng(3), []
    for _ in range(60):
        se = rng.uniform(0.1, 0.4, 400)
        y = rng.normal(0.1, np.hypot(se, 0.2))
        kept = np.flatnonzero(rng.random(400) < ndtr(-0.5 + 0.8 * y / se))[:90]
        sets.append((y[kept], se[kept]))
    no_probit = {name: weight for name, weight in WITHOUT_SKEWED.items() if name != "probit"}
    results = jc.random_effects(sets), jc.average(sets, models=no_probit), jc.average(sets)
    plain, without, default = ((found.confint()[0] < 0.1).mean() for found in results)
    assert plain == 0 and default > without + 0.25


@pytest.mark.slow
def test_a_second_peak_of_the_probit_is_found():
    rng = np.random.default_rng(0)
    se = np.exp(rng.normal(-1.7, 0.5, (40, 80)))
    y = rng.normal(0.3 + 0.4 * rng.standard_t(4, se.shape), se)
    quick, slow = (jc.average(y, se, models=["probit"], draws=draws) for draws in (200, 5000))
    assert (np.abs(quick.theta - slow.theta) < 0.1 * slow.sd()).all()


def test_moderators_are_recovered_in_their_own_units():
    rng = np.random.default_rng(1)
    year, se = rng.uniform(1980, 2020, 1500), rng.uniform(0.1, 0.5, 1500)
    y = rng.normal(0.2 + 0.01 * (year - 2000), np.hypot(se, 0.1))
    kept = (y / se > 1.96) | (rng.random(1500) < 0.2)
    models = ["none", "step"]
    found = jc.average(y, se, kept, moderators={"year": year}, models=models)
    assert abs(found.beta[0] - 0.01) < 3 * found.sd("year") < 0.003
    assert found.theta + found.beta[0] * year[kept].mean() == pytest.approx(found.effect)
    assert abs(found.theta + 2000 * found.beta[0] - 0.2) < 3 * found.sd("effect")
    decades = jc.average(y, se, kept, moderators={"year": (year - 2000) / 10}, models=models)
    assert decades.confint("year") == pytest.approx(10 * np.array(found.confint("year")))
    assert "Slope of year" in str(found)
    assert "of a moderator: 80% normal and 20% Cauchy" in str(found)


def test_copies_within_a_cluster_add_no_certainty():
    studies, options = jc.load_example("bangertdrowns2004"), {"models": ["none"]}
    copies = np.tile(studies.y, 5), np.tile(studies.se, 5)
    once = jc.average(studies, **options)
    clustered = jc.average(*copies, cluster=np.tile(np.arange(48), 5), **options)
    assert clustered.sd() == pytest.approx(once.sd(), rel=0.1)
    assert jc.average(*copies, **options).sd() < 0.5 * once.sd()
    assert jc.average(studies, cluster=np.arange(48), **options).theta == once.theta


def test_odd_data_sets_of_a_batch_stand_alone():
    same = np.full(8, 0.3)
    sets = [(Y[:2], SE[:2]), (Y[:8], same), (same, same), (0 * same, SE[:8]), (Y + 1e3, SE)]
    with pytest.warns(jc.CopasWarning, match="fewer than 3"):
        found = jc.average(sets)
    assert found.status.tolist() == [jc.Status.TOO_FEW_STUDIES, 0, 0, 0, 0]
    assert np.isnan(numbers(found)[..., 0]).all() and np.isfinite(numbers(found)[..., 1:]).all()
    assert found.theta[3] == pytest.approx(0, abs=0.01)
    assert found.theta[4] == pytest.approx(1e3 + jc.random_effects(Y, SE).theta, abs=0.03)
    assert json.loads(found.to_json())["estimates"]["theta"][0] is None
    assert len(found.to_frame()) == 5 and "half-Cauchy" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"favours": "up"}, "favours must be"),
        ({"null_weight": 1}, "below 1"),
        ({"theta_scale": 0}, "theta_scale must be positive"),
        ({"models": []}, "list of models"),
        ({"models": [jc.models.Copas]}, "with its brackets"),
        ({"models": ["copas", jc.models.Copas()]}, "twice"),
        ({"models": {"copas": -1}}, "must be positive"),
        ({"models": [jc.models.Step()], "favours": "negative"}, "favours positive results"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.average(Y, SE, **options)


def test_the_command_prints_the_priors_and_the_same_numbers_as_json(tmp_path):
    flags = ["average", example_file("hackshaw1998", tmp_path), "--favours", "positive"]
    found = jc.average(Y, SE, favours="positive")
    record = json.loads(jaxcopas(*flags, "--json", "--level", "0.9").stdout)
    assert record["estimates"]["theta"] == pytest.approx(found.theta)
    assert record["intervals"]["N"] == pytest.approx(found.confint("N", 0.9))
    assert record["weights"] == pytest.approx(found.weights)
    text = jaxcopas(*flags).stdout
    assert f"{found.theta:.3f}" in text and f"scale {found.priors['theta_scale']:.3f}" in text


def test_a_study_runs_the_average_with_its_options_and_resumes(tmp_path):
    def generator(rng, scenario):
        return Y, SE

    options = {"favours": "positive", "null_weight": 0.5, "theta_scale": 0.4}
    entry = {"method": "average", "name": "own", "models": ["none", {"name": "step"}], **options}
    design = {"seed": 0, "replicates": 2, "generator": generator, "scenarios": {"theta": 0.1}}
    design["estimators"] = ["average", entry]
    rows = jc.run_study(design, tmp_path).replicates(0).set_index("estimator")
    own = jc.average(Y, SE, models=["none", "step"], **options)
    np.testing.assert_allclose(rows.loc["own", "theta_upper"], own.confint()[1])
    np.testing.assert_allclose(rows.loc["average", "N"], jc.average(Y, SE).N)
    assert len(jc.run_study(design | {"replicates": 3}, tmp_path).replicates(0)) == 6
    with pytest.raises(jc.InputError, match="another design"):
        jc.run_study(design | {"estimators": ["average", entry | {"null_weight": 0}]}, tmp_path)


def test_an_average_does_not_import_scipy_stats():
    code = "import sys, jaxcopas as jc; jc.average(jc.load_example('bcg'), models=['none'])\n"
    code += "assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_moderator_named_N_has_the_interval_of_its_slope():
    x = np.arange(len(Y))
    usual, clashing = (
        jc.average(Y, SE, moderators={name: x}, models=["none", "step"]) for name in "xN"
    )
    assert clashing.confint("N") == usual.confint("x") and clashing.sd("N") == usual.sd("x")
    assert clashing.N == usual.N
    assert tuple(clashing.to_frame().loc["N", ["lower", "upper"]]) == usual.confint("N")


def test_a_subclass_is_averaged_with_its_own_chance_of_publication():
    class Indifferent(jc.models.Probit):
        def probability(self, own, y, se, mean, tau2):
            return jnp.full_like(y, 0.5)

    own, stock, none = (
        jc.average(Y, SE, models=[model]) for model in (Indifferent(), jc.models.Probit(), "none")
    )
    # The average puts a floor, 5% on average, under the probit's chance.
    assert own.N == pytest.approx(len(Y) / (0.05 + 0.95 * 0.5), rel=0.01)
    assert abs(own.theta - none.theta) < 0.1 * none.sd() < abs(stock.theta - none.theta) / 5


def test_the_record_keeps_every_key_and_value_of_format_1():
    """With the priors of that release. The two integrations differ by their errors."""

    def check(old, new):
        if isinstance(old, dict):
            for key in old:
                check(old[key], new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                check(*pair)
        else:
            assert new == (
                pytest.approx(old, rel=0.05, abs=0.01) if isinstance(old, float) else old
            )

    released = json.loads((HERE / "reference/average-v1.json").read_text(encoding="utf-8"))
    del released["integration_error"], released["jaxcopas_version"]
    check(released, json.loads(jc.average(SMOKE, models=WITHOUT_SKEWED).to_json()))


def test_a_prior_far_narrower_than_the_heterogeneity_is_doubtful_until_it_is_widened():
    rng = np.random.default_rng(3)
    se = rng.lognormal(0, 0.3, 20)
    y = rng.normal(50, np.hypot(100, se))
    with pytest.warns(jc.CopasWarning, match="theta_scale"):
        assert jc.average(y, se).doubtful
    scales = {"theta_scale": 100, "tau_scale": 100}
    usual, exact = jc.average(y, se, **scales), jc.average(y, se, **scales, draws=5000)
    assert not usual.doubtful
    np.testing.assert_allclose(usual.confint(), exact.confint(), atol=0.1 * np.ptp(exact.confint()))
