"""Every feature, on every built-in model, a distribution of effects and a user's own class."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcopas as jc
from jaxcopas.effects.mixture import joined
from jaxcopas.likelihood.special import ndtr
from jaxcopas.models import Model, Parameter
from jaxcopas.models.base import or_unselected
from jaxcopas.models.registry import built_in, named


class Lottery(Model):
    """A user's model: a result below z = 1 appears with some chance."""

    parameters = (Parameter("chance", 0.05, 1, without_bias=1, unselected=1),)
    favours = "positive"

    def probability(self, own, y, se, mean, tau2):
        return jnp.where(y / se > 1, 1, own[0])

    def miss(self, own, se, mean, tau2):
        return (1 - own[0]) * ndtr((se - mean) / jnp.sqrt(tau2 + se**2))


# Each model's own parameters under clear selection. A new built-in model needs a line here.
TRUTHS = {
    "copas": (-0.8, 0.15, 0.8),
    "logistic": (6,),
    "none": (),
    "p-hacking": (0.4, 0.5, 0.5, 0.4),
    "probit": (-0.8, 1),
    "small-study": (1,),
    "step": (1, 0.2),
}
CASES = {name: ({"model": named(Model, name)}, TRUTHS[name]) for name in built_in("models")} | {
    "outliers": ({"model": jc.models.Step(), "effects": jc.effects.Outliers()},
                 (1, 0.2, 0.2, 0.8, 0.5)),
    "a user's": ({"model": Lottery()}, (0.2,)),
}  # fmt: skip
TAU, THETA = 0.25, 0.15


def check_drawing(model, parts, own):
    """The published effects have the density π·f/q, and their share is q."""
    y, _, published = jc.simulate(0, (*own, TAU, THETA), 100_000, se=0.3, **parts)
    grid, own = np.linspace(-5, 5, 40_001), jnp.array(own, float)
    with jax.enable_x64(True):
        at = jnp.array(0.3), jnp.array(THETA), jnp.array(TAU**2)
        own = own.astype(float)
        log_pi, miss = jax.jit(
            lambda: (model.log_probability(own, grid, *at), model.miss(own, *at))
        )()
    density = np.exp(np.asarray(log_pi)) * stats.norm.pdf(grid, THETA, np.hypot(TAU, 0.3))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert 1 - float(miss) == pytest.approx(below[-1], abs=5e-4)
    assert published.mean() == pytest.approx(below[-1], abs=0.006)
    assert stats.kstest(y[published], lambda t: np.interp(t, grid, below / below[-1])).pvalue > 1e-3


def check_fit(fit, model, parts, frame):
    assert fit.converged
    gamma = [*or_unselected(model, np.array([fit.parameters[n] for n in model.names]))]
    loglik = {"full": jc.profile_loglik, "conditional": jc.conditional_loglik}[fit.method]
    with jax.enable_x64(True):
        plain = loglik([*gamma, fit.tau, fit.theta], frame.yi, frame.sei, **parts)
    # The floor on the share published may cost a little.
    assert -1e-6 < float(plain) - fit.loglik < (0.01 if fit.at_bound() else 1e-6)
    other_units = jc.fit_batch([(10 * frame.yi[::-1], 10 * frame.sei[::-1])], **parts)
    assert other_units.theta[0] == pytest.approx(10 * fit.theta, abs=1e-3)
    assert json.loads(fit.to_json())["model"]["name"] == model.record()["name"]
    assert pickle.loads(pickle.dumps(model)) == model


def check_holding(fit, model, parts, frame):
    for name in ("theta", "tau", "N", *model.names):
        # A held N is always fitted by the full likelihood.
        free = jc.fit(frame, method="full", **parts) if name == "N" else fit
        if np.isfinite(value := free.parameters[name]):
            held = jc.fit(frame, hold={name: value}, **parts)
            assert held.parameters[name] == value
            assert held.loglik == pytest.approx(free.loglik, abs=1e-5), name
    end = fit.confint("theta", calibration="chi2").upper
    drop = fit.loglik - jc.fit(frame, hold={"theta": end}, **parts).loglik
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def check_influence(fit, parts, frame):
    step = 1e-4 * np.eye(len(frame))[0]
    up, down = jc.fit_batch([(frame.yi + d, frame.sei) for d in (step, -step)], **parts).theta
    assert fit.influence().y[0] == pytest.approx((up - down) / 2e-4, rel=5e-3, abs=1e-4)
    assert fit.leave_one_out().theta[0] == pytest.approx(jc.fit(frame[1:], **parts).theta)


def check_sensitivity(fit, model):
    if not model.loses_studies:
        with pytest.warns(jc.CopasWarning, match="no selection to analyse"):
            found = jc.region_sensitivity(fit, probabilities=[1, 0.5])
        uncorrected = jc.random_effects(fit.studies) if model.selects else fit
        assert found.theta[0] == pytest.approx(uncorrected.theta, abs=1e-5)
        return
    for analysis in (jc.region_sensitivity, jc.curve_sensitivity):
        found = analysis(fit, probabilities=[1, 0.5])
        assert (found.lower < found.theta).all() and (found.theta < found.upper).all()
        assert found.theta[-1] < found.theta[0] + 1e-6


# Each model compiles programs of its own, so `make test` takes one for each search.
MARKS = {name: [pytest.mark.slow] for name in CASES if name not in ("copas", "step")}
MARKS["outliers"].append(pytest.mark.longest)
MARKS["p-hacking"].append(pytest.mark.longest)


@pytest.mark.parametrize("case", [pytest.param(name, marks=MARKS.get(name, ())) for name in CASES])
@pytest.mark.filterwarnings("ignore::jaxcopas.data.errors.CopasWarning")
def test_every_feature_works_on_every_model(case, tmp_path):
    parts, own = CASES[case]
    model = joined(parts["model"], parts.get("effects"))
    check_drawing(model, parts, own)

    errors = np.random.default_rng(0).uniform(0.1, 0.5, 200)
    y, se, published = jc.simulate(3, (*own, TAU, THETA), 200, se=errors, **parts)
    frame = pd.DataFrame({"yi": y, "sei": se})[published][:30]
    fit = jc.fit(frame, **parts)
    check_fit(fit, model, parts, frame)
    check_holding(fit, model, parts, frame)
    check_influence(fit, parts, frame)
    check_sensitivity(fit, model)

    # The report draws every plot, and averages over the usual mechanisms.
    jc.write_report(fit, tmp_path / "report.html", replicates=19)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    named = model.describe().noun if model.loses_studies else "Copas"
    assert named in page and ">nan" not in page
    posterior = jc.average(frame, models=[model])
    assert posterior.confint().lower < posterior.theta < posterior.confint().upper
