"""A single fit, a row of a mixed batch and `estimate` agree, whatever the order and the padding."""

import math
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxcopas as jc

STUDIES, WIDTH = 20, 27
CHOICES = {
    "model": [jc.models.Copas(), jc.models.Step(), jc.models.Probit()],
    "likelihood": ["normal", "OR", "RR", "SMD", "IRR"],
    "effects": [jc.effects.Normal(), jc.effects.Normal(), jc.effects.StudentT(4)],
    "knowledge": ["nothing", "total", "at least", "listed", "exempt", "all"],
    "moderated": [False, False, True],
}


def combinations(count, seed):
    """At random, but with every choice in at least one."""
    rng = np.random.default_rng(seed)
    picks = {k: rng.permutation(np.arange(count) % len(v)) for k, v in CHOICES.items()}
    return [{k: CHOICES[k][picks[k][i]] for k in CHOICES} for i in range(count)]


def drawn(likelihood, rng, count):
    """The arguments that stand for y and se. Among counts, the fourth study has no events."""
    effect, (n1, n2) = rng.normal(0.3, 0.3, count), rng.integers(15, 150, (2, count))
    se = np.sqrt(1 / n1 + 1 / n2)
    if likelihood == "normal":
        return rng.normal(effect, 2 * se), 2 * se
    if likelihood == "SMD":
        return (jc.sampling.SMD(rng.normal(effect, se), n1, n2),)
    kind = {"OR": "OddsRatio", "RR": "RiskRatio", "IRR": "RateRatio"}[likelihood]
    a, c = rng.binomial([n1, n2], 0.2 * np.exp([effect, 0 * effect])) * (np.arange(count) != 3)
    return (getattr(jc.sampling, kind)(a, n1, c, n2),)


def known(knowledge, rng):
    everything = {
        "N": 31,
        "unpublished_se": rng.uniform(0.2, 0.6, 5),
        "exempt": np.isin(np.arange(STUDIES), [1, 4, 9]),
    }
    return {
        "nothing": {},
        "total": {"N": 31},
        "at least": {"N": (35, math.inf)},
        "listed": {"unpublished_se": everything["unpublished_se"]},
        "exempt": {"exempt": everything["exempt"]},
        "all": everything,
    }[knowledge]


def scattered(values, places):
    """In another order, among slots that hold rubbish."""
    padded = np.full((WIDTH, *np.shape(values)[1:]), 1, np.asarray(values).dtype)
    padded[places] = values
    return padded


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopas.CopasWarning")
@pytest.mark.parametrize(
    ("seed", "case"),
    [
        pytest.param(seed, case, marks=pytest.mark.longest if seed == 3 else ())
        for seed, case in enumerate(combinations(6, seed=0))
    ],
)
def test_every_way_to_fit_agrees(seed, case, x64):
    rng = np.random.default_rng(seed)
    options = {"model": case["model"], "effects": case["effects"]}
    data, given = drawn(case["likelihood"], rng, STUDIES), known(case["knowledge"], rng)
    if case["moderated"]:
        given["moderators"] = rng.normal(size=(STUDIES, 1))
    fit = jc.fit(*data, **given, **options)

    places = rng.permutation(WIDTH)[:STUDIES]
    padded = jax.tree.map(lambda values: scattered(values, places), data)
    by_study = {k: scattered(given[k], places) for k in given.keys() & {"exempt", "moderators"}}
    arguments = given | by_study | options | {"mask": np.isin(np.arange(WIDTH), places)}
    masked, pure = jc.fit(*padded, **arguments), jc.estimate(*padded, **arguments)

    # Its neighbours have another likelihood, size and knowledge.
    other = jc.Studies(*drawn("normal", rng, 13), labels=tuple("abcdefghijklm"))
    if case["moderated"]:
        other = other.with_design(rng.normal(size=(13, 1)))
    row = jc.fit_batch([other, fit.studies, replace(other, total=(20, 20))], **options)[1]

    assert fit.converged and pure.converged
    for found in (masked, row, pure):
        assert found.loglik == pytest.approx(fit.loglik, abs=1e-6)
        assert (found.theta, found.tau) == pytest.approx((fit.theta, fit.tau), abs=1e-4)
        assert found.N == pytest.approx(fit.N, rel=1e-3)
    for found in (masked, row):
        assert found.confint() == pytest.approx(fit.confint(), abs=1e-4)


@pytest.mark.slow
def test_the_pure_functions_take_what_is_known_as_traced_values(x64):
    y, se = drawn("normal", np.random.default_rng(7), STUDIES)
    listed, exempt = np.array([0.3, 0.5, np.nan]), np.arange(STUDIES) < 2
    options = {"model": jc.models.Step(), "exempt": exempt}

    def fitted(N, listed):
        return jc.fit(y, se, N=N, unpublished_se=listed[:2], **options)

    ends = jax.jit(lambda N, listed: jc.interval(y, se, N=N, unpublished_se=listed, **options))
    for total in (30, 45):
        assert ends(1.0 * total, listed) == pytest.approx(fitted(total, listed).confint(), abs=1e-5)
    # Fewer than are listed, and too many for min_probability.
    assert np.isnan([ends(21.0, listed), ends(40_000.0, listed)]).all()

    def theta(listed):
        return jc.estimate(y, se, N=30, unpublished_se=listed, **options).theta

    step = np.array([1e-4, 0, 0])
    by_refitting = (fitted(30, listed + step).theta - fitted(30, listed - step).theta) / 2e-4
    slope = jax.jit(jax.grad(theta))(listed)
    assert slope[0] == pytest.approx(by_refitting, rel=1e-3) and slope[2] == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"N": 30.5}, "whole number"),
        ({"N": 30, "hold": {"N": 40}}, "known already"),
        ({"exempt": [True]}, "each of the 3 studies"),
        ({"unpublished_se": [-1]}, "positive"),
    ],
)
def test_estimate_refuses_what_it_can_see_is_wrong(options, cause, x64):
    with pytest.raises(jc.InputError, match=cause):
        jc.estimate([0.1, 0.2, 0.5], [0.1, 0.2, 0.3], **options)
