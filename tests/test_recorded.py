"""What the package answers today, so that moving its code cannot change a result unnoticed.

The record is no evidence that an answer is right: the other tests give that. This file uses only
the public names. When a result changes on purpose, record it again and read what changed:

    python tests/test_recorded.py [GROUP ...]

Each model, likelihood and padded width compiles a program, so every fitted data set has at most 32
studies, and a new case is cheap only if it shares the options of an old one.
"""

import json
import math
import sys
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcopas as jc
from jaxcopas.effects import Outliers, StudentT
from jaxcopas.models import Copas, Custom, Logistic, NoSelection, PHacking, Probit, Step

RECORD = Path(__file__).parent / "reference/recorded.json"
# A number may move by this share of its size, or of 1 if it is smaller.
FORMULA, SEARCH = 1e-9, 1e-6
GROUPS = {}


def group(tolerance, marks=pytest.mark.slow):
    """Marks a function that yields (name of a case, result)."""

    def register(cases):
        GROUPS[cases.__name__] = cases, tolerance, marks
        return cases

    return register


def favoured(rng, z, n):
    """The first n studies to be published, where significance helps."""
    return np.flatnonzero(rng.random(len(z)) < np.where(z > 1.96, 1, np.where(z > 0, 0.2, 0.02)))[
        :n
    ]


def selected(seed, n):
    # Unlike default_rng, RandomState keeps its stream in every version of NumPy.
    rng = np.random.RandomState(seed)
    se = rng.uniform(0.05, 0.6, 400)
    y = rng.normal(0.1, np.hypot(0.2, se))
    kept = favoured(rng, y / se, n)
    return y[kept], se[kept]


def trials(measure, seed, risks=(0.05, 0.4), n=24):
    """Counts or means, as the reader gives them."""
    rng = np.random.RandomState(seed)
    effect = rng.normal(0.2, 0.3, 400)
    if measure == "SMD":
        n1, n2 = rng.randint(5, 40, (2, 400))
        sd1, sd2 = np.sqrt(rng.chisquare([n1 - 1, n2 - 1]) / [n1 - 1, n2 - 1])
        m1, m2 = rng.normal(effect, n1**-0.5), rng.normal(0, n2**-0.5)
        table = {"m1i": m1, "sd1i": sd1, "n1i": n1, "m2i": m2, "sd2i": sd2, "n2i": n2}
        z = (m1 - m2) / np.sqrt(1 / n1 + 1 / n2)
    else:
        n1, n2 = rng.randint(15, 200, (2, 400))
        risk = rng.uniform(*risks, 400)
        a, c = rng.binomial(n1, 1 / (1 + (1 / risk - 1) / np.exp(effect))), rng.binomial(n2, risk)
        table = {"ai": a, "n1i": n1, "ci": c, "n2i": n2}
        z = (a / n1 - c / n2) / np.sqrt(risk * (1 - risk) * (1 / n1 + 1 / n2))
    return jc.read_studies(pd.DataFrame(table).iloc[favoured(rng, z, n)], measure=measure)


def example(name, sign=1):
    studies = jc.load_example(name)
    return sign * studies.y[:32], studies.se[:32]


Y, SE = selected(1, 30)
DATA = {
    "thirty": (Y, SE),
    "twenty": selected(2, 20),
    "twelve": selected(3, 12),
    "magnesium": example("egger2001", -1),
    "smoking": example("hackshaw1998"),
    "teachers": example("raudenbush1985"),
}
DOSE, SITE = np.arange(30) % 7 / 2, ["north", "south", "south"] * 10
MODERATED = {"moderators": {"dose": DOSE, "site": SITE}}
# Neighbours share a cluster, so that it has something to allow for.
CLUSTERED = {"cluster": Y.argsort().argsort() // 2}
LISTED = {"unpublished_se": np.linspace(0.2, 0.6, 14), "exempt": SE < 0.15}
CURVE = (-0.6, 0.2)
BY_Z = Custom(
    lambda p, y, se: jax.nn.sigmoid(p["a"] + p["b"] * y / se),
    start={"a": 0, "b": 0.5},
    bounds={"a": (-2, 3), "b": (0, 1.2)},
)


class Floored(Logistic):
    def probability(self, own, y, se, mean, tau2):
        return 0.1 + 0.9 * super().probability(own, y, se, mean, tau2)


# Each with values for the parameters that come before τ and θ.
MODELS = {
    "copas": ({"model": Copas()}, (-0.6, 0.2, 0.7)),
    "none": ({"model": NoSelection()}, ()),
    "step": ({"model": Step()}, (1, 0.3)),
    "free steps": ({"model": Step((0.025, 0.2), "both", monotone=False)}, (1, 0.3, 0.5)),
    "probit": ({"model": Probit()}, (-0.5, 0.8)),
    "logistic": ({"model": Logistic()}, (4,)),
    "p-hacking": ({"model": PHacking()}, (0.3, 0.5, 0.4, 0.6)),
    "custom": ({"model": BY_Z}, (-1, 1)),
    "subclass": ({"model": Floored()}, (4,)),
    "outliers": ({"model": NoSelection(), "effects": Outliers()}, (0.1, 0.7, 0.5)),
    "step with t": ({"model": Step(), "effects": StudentT(4)}, (1, 0.3)),
}


def fields(result, *names):
    return {name: getattr(result, name) for name in names}


def as_json(result):
    record = json.loads(result.to_json())
    del record["jaxcopas_version"]
    return record


def answers(fit, *intervals):
    """The estimates, the test of no effect, and the intervals of θ and of the others named."""
    test, estimates = fit.lr_test(theta=0), dict(fit.parameters)
    if estimates.get("pushed") == 0:
        del estimates["overshoot"]  # It then has no bearing on the likelihood.
    return {
        **estimates,
        **fields(fit, "loglik", "method", "sampling", "converged", "no_selection"),
        "test": [test.statistic, test.p_value],
        "intervals": {name: fit.confint(name) for name in ("theta", *intervals)},
    }


def posterior(result):
    return {
        **fields(result, "theta", "tau", "N", "beta", "weights", "bf_selection", "doubtful"),
        "intervals": {"theta": result.confint(), "prediction": result.prediction_interval()},
    }


def fits_of_each(*models):
    for model in models:
        options = MODELS[model][0]
        for name, data in DATA.items():
            yield f"{model}, {name}", answers(jc.fit(*data, **options), "tau")
        yield f"{model}, full", answers(jc.fit(Y, SE, method="full", **options), "N")
        yield f"{model}, conditional", answers(jc.fit(Y, SE, method="conditional", **options))
        yield f"{model}, chi2", answers(jc.fit(Y, SE, calibration="chi2", **options))
        yield f"{model}, tau held", answers(jc.fit(Y, SE, hold={"tau": 0.25}, **options))
        yield f"{model}, batch", jc.fit_batch(list(DATA.values()), **options).confint(level=0.8)


@group(FORMULA, marks=())
def classical():
    for name, data in DATA.items():
        for method in ("ML", "REML", "DL", "common"):
            yield f"{method}, {name}", as_json(jc.random_effects(*data, method=method))
        for analysis in (jc.egger_test, jc.trim_and_fill, jc.pet_peese):
            yield f"{analysis.__name__}, {name}", as_json(analysis(*data))
    yield "fail-safe numbers", jc.fail_safe_n(list(DATA.values()))
    yield "batch", as_json(jc.random_effects(list(DATA.values())))
    for name, options in {
        "moderators": MODERATED,
        "Knapp-Hartung": MODERATED | {"method": "REML", "knapp_hartung": True},
        "clusters": CLUSTERED,
        "moderators and clusters": MODERATED | CLUSTERED,
    }.items():
        yield name, as_json(jc.random_effects(Y, SE, **options))
    yield "pet_peese, clusters", as_json(jc.pet_peese(Y, SE, **CLUSTERED))
    yield "Peters", as_json(jc.peters_test(trials("OR", 1)))
    yield "Pustejovsky and Rodgers", as_json(jc.pustejovsky_rodgers_test(trials("SMD", 1)))


def simulated_trials(measure, risk, model):
    design = jc.Trials(measure, n1=[10, 40, 150], n2=[12, 40, 100], risk=risk)
    names = ("g", "n1", "n2") if measure == "SMD" else ("events1", "n1", "events2", "n2")
    options, own = MODELS[model]
    drawn, published = jc.simulate(5, (*own, 0.2, 0.1), 8, 2, trials=design, **options)
    return fields(drawn, *names), published


@group(FORMULA)
def simulated():
    for model in sorted(MODELS.keys() - {"none", "free steps", "subclass"}):
        options, own = MODELS[model]
        yield model, jc.simulate(0, (*own, 0.3, 0.2), 8, 2, **options)
    truth = (*CURVE, 0.7, 0.3, 0.2)
    yield "a key", jc.simulate(jax.random.key(7), truth, 8, 2)
    yield "given errors", jc.simulate(1, truth, 8, 2, se=SE[:8])
    yield "odds ratios", simulated_trials("OR", [0.3, 0.1, 0.05], "copas")
    yield "means", simulated_trials("SMD", None, "step")


@group(SEARCH)
def copas():
    yield from fits_of_each("copas")
    for name, data in DATA.items():
        yield f"conditional, {name}", answers(jc.fit(*data, method="conditional"))
        yield f"narrow region, {name}", answers(jc.fit(*data, min_probability=0.4, max_rho=0.8))
        yield f"held curve, {name}", answers(jc.fit(*data, selection=CURVE), "N", "rho")
    yield "EM", fields(jc.fit(Y, SE, method="em"), "parameters", "loglik")
    yield "curve plugged in", answers(jc.fit(Y, SE, selection="conditional"))
    yield "JSON", as_json(jc.fit(jc.load_example("egger2001")))
    yield "JSON of a batch", as_json(jc.fit_batch([(Y, SE), (Y[:2], SE[:2]), DATA["magnesium"]]))
    fit = jc.fit(Y, SE, selection=CURVE)
    yield "profile", fit.profile("theta", [-0.2, 0.1, 0.6]).statistic
    yield "leave one out", fit.leave_one_out().theta
    yield "weights", [fit.weights(), fit.se_cdf(0.3), fit.effect_cdf(0.3)]
    yield "Wald", [fit.standard_errors(), fit.confint(method="wald")]
    yield "influence", fields(fit.influence("theta"), "y", "se")
    for analysis in (jc.region_sensitivity, jc.curve_sensitivity):
        found = analysis(*DATA["magnesium"], probabilities=[0.8, 0.3])
        yield analysis.__name__, fields(found, "theta", "lower", "upper", "N", "loglik")


@group(SEARCH)
def copas_shi():
    for name in ("thirty", "smoking", "teachers"):
        found = jc.copas_shi(*DATA[name])
        yield name, [found.adjusted, fields(found.path, "theta", "unpublished", "p_residual")]
    found = jc.copas_shi_at(Y, SE, gamma1=[0.7, -0.2], gamma2=0.1)
    yield "given curves", fields(found, "theta", "se", "loglik", "p_residual")


@group(SEARCH)
def built_in_models():
    yield from fits_of_each("none", "step", "free steps", "probit", "logistic", "p-hacking")
    yield "weight held", answers(jc.fit(Y, SE, model=Step(), hold={"weight2": 0.3}))
    yield "JSON", as_json(jc.fit(Y, SE, model=Step()))


@group(SEARCH)
def own_models():
    yield from fits_of_each("custom", "subclass")


@group(SEARCH)
def effects():
    yield from fits_of_each("outliers", "step with t")


@group(SEARCH)
def known_studies():
    for model in (Copas(), Step()):
        for total in (35, 60):
            yield (
                f"{type(model).__name__}, {total} in all",
                answers(jc.fit(Y, SE, model=model, N=total)),
            )
    yield "listed and exempt", answers(jc.fit(Y, SE, **LISTED))
    yield "some listed, step", answers(jc.fit(Y, SE, model=Step(), N=60, **LISTED))
    for total in ((70, math.inf), (32, 40)):
        yield f"N from {total[0]} to {total[1]}", answers(jc.fit(Y, SE, N=total), "N")


@group(SEARCH)
def moderators_and_clusters():
    for model in (Copas(), Step()):
        fit = jc.fit(Y, SE, model=model, **MODERATED)
        yield f"{type(model).__name__}, moderators", answers(fit, *fit.slopes)
        yield f"{type(model).__name__}, effect at", fit.effect_at(dose=2, site="south")
        yield f"{type(model).__name__}, clusters", answers(jc.fit(Y, SE, model=model, **CLUSTERED))
        fit = jc.fit(Y, SE, model=model, **MODERATED, **CLUSTERED)
        yield f"{type(model).__name__}, both", answers(fit, "dose")


def own_likelihood(sets, *models):
    for index, studies in enumerate(sets):
        yield f"as read, {index}", [studies.y, studies.se]
        yield f"taken as normal, {index}", answers(jc.fit(studies, sampling="normal"))
        for model in models:
            yield f"{type(model).__name__}, {index}", answers(jc.fit(studies, model=model), "tau")
        if studies.measure != "SMD":
            yield f"exact, {index}", as_json(jc.exact_random_effects(studies))
    yield "batch", jc.fit_batch(sets).confint(level=0.8)


def counts(measure):
    risks = (0.05, 0.4), (0.01, 0.08), (0.7, 0.95)
    return [trials(measure, seed, each) for seed, each in enumerate(risks)]


@group(SEARCH)
def odds_ratios():
    yield from own_likelihood(counts("OR"), Copas())


@group(SEARCH)
def standardised_means():
    yield from own_likelihood([trials("SMD", seed) for seed in range(3)], Copas(), Step())


@group(SEARCH)
def risk_ratios():
    yield from own_likelihood(counts("RR"), Copas())
    yield "average", posterior(jc.average(trials("RR", 0), models=["none", "step"]))
    yield "simulated", simulated_trials("RR", [0.9, 0.3, 0.05], "step")


@group(SEARCH)
def average():
    for name, data in DATA.items():
        yield name, posterior(jc.average(*data))
    yield "JSON", as_json(jc.average(jc.load_example("egger2001")))
    yield "batch", jc.average(list(DATA.values())).theta
    yield "one direction", posterior(jc.average(Y, SE, favours="positive", null_weight=0.5))
    few = {"models": ["none", "step"]}
    yield "total", posterior(jc.average(Y, SE, N=60, **few))
    yield "moderators and clusters", posterior(jc.average(Y, SE, **MODERATED, **CLUSTERED, **few))
    for measure in ("OR", "SMD"):
        yield measure, posterior(jc.average(trials(measure, 0), **few))


@group(FORMULA)
def likelihoods():
    with jax.enable_x64(True):
        for model, function in (
            ("copas", jax.value_and_grad(jc.profile_loglik)),
            ("free steps", jax.value_and_grad(jc.conditional_loglik)),
            ("custom", jax.value_and_grad(jc.conditional_loglik)),
            ("probit", jc.profile_loglik),
            ("p-hacking", jc.conditional_loglik),
            ("step with t", jc.conditional_loglik),
        ):
            options, own = MODELS[model]
            yield model, jax.jit(partial(function, **options))(np.array([*own, 0.3, 0.2]), Y, SE)
        truth = np.array([*CURVE, 0.7, 0.3, 0.2])
        yield "loglik", jax.jit(jax.value_and_grad(jc.loglik, (0, 1, 2)))(60.0, 0.55, truth, Y, SE)
        yield "log_ndtr", jax.jit(jc.log_ndtr)(np.array([-40.0, -3, 0, 2]))
    yield "expected information", jc.expected_information((-1, 0.6, 0.8, 0.5, 0.4)).omega


@group(SEARCH)
def estimate_and_interval():
    def theta(y):
        found = jc.estimate(y, SE, model=Step())
        return found.theta, fields(found, "tau", "N", "loglik", "selection")

    with jax.enable_x64(True):
        yield "estimate", jax.jit(jax.value_and_grad(theta, has_aux=True))(Y)
        yield "interval", jax.jit(lambda y: jc.interval(y, SE, selection=CURVE))(Y)


def plain(value):
    """As JSON, with numbers to 12 digits, and in words where they are not finite."""
    if isinstance(value, Mapping):
        return {name: plain(each) for name, each in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else str(value)
    return value


def changes(old, new, tolerance, place):
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            pair = (side.get(name, "absent") for side in (old, new))
            yield from changes(*pair, tolerance, f"{place} / {name}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, tolerance, f"{place}[{index}]")
    elif isinstance(old, float) and isinstance(new, float):
        if abs(new - old) > tolerance * max(abs(old), 1):
            yield f"{place}: {old} is now {new}"
    elif old != new or type(old) is not type(new):
        yield f"{place}: {old!r:.300} is now {new!r:.300}"


def computed(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.CopasWarning)
        cases = [(case, plain(result)) for case, result in GROUPS[name][0]()]
    assert len(dict(cases)) == len(cases), "two cases have one name"
    return json.loads(json.dumps(dict(cases)))


def recorded():
    return json.loads(RECORD.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [pytest.param(name, marks=GROUPS[name][2]) for name in GROUPS])
def test_results_are_as_recorded(name):
    found = list(changes(recorded()[name], computed(name), GROUPS[name][1], name))
    assert not found, "\n".join(found)


def record_again(names):
    """A case that is within its tolerance keeps its line, so the diff shows only real changes."""
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"there is no group {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    record = recorded()
    for name in names:
        old, new, tolerance = record.get(name, {}), computed(name), GROUPS[name][1]
        print("\n".join(changes(old, new, tolerance, name)) or f"{name}: no change", flush=True)
        same = [c for c in new if c in old and not any(changes(old[c], new[c], tolerance, c))]
        record[name] = new | {case: old[case] for case in same}
    groups = []
    for name in filter(record.get, GROUPS):
        lines = (json.dumps({c: r}, separators=(",", ":"))[1:-1] for c, r in record[name].items())
        groups.append(f'"{name}":{{\n' + ",\n".join(lines) + "\n}")
    RECORD.write_text("{\n" + ",\n".join(groups) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    record_again(sys.argv[1:] or list(GROUPS))
