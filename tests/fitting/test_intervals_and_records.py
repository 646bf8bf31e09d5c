"""Every classical result has `theta`, an `Interval` and a record."""

import json
import pickle
from functools import partial

import numpy as np
import pytest

import jaxcopas as jc

STUDIES = jc.load_example("hackshaw1998")
CLASSICAL = [
    (jc.random_effects, "wald"),
    (partial(jc.random_effects, knapp_hartung=True), "t"),
    (jc.egger_test, "t"),
    (jc.pet_peese, "t"),
    (jc.trim_and_fill, "wald"),
]
COPAS_SHI = [
    (jc.copas_shi, "wald"),
    (partial(jc.copas_shi_at, gamma1=[np.inf, 0.5], gamma2=0.1), "wald"),
    (partial(jc.copas_shi_at, gamma1=0.5, gamma2=0.1), "wald"),
]


@pytest.mark.parametrize("method, kind", CLASSICAL + COPAS_SHI)
def test_theta_its_interval_and_the_record_agree(method, kind):
    result = method(STUDIES)
    interval = result.confint("theta", 0.9)
    assert isinstance(interval, jc.Interval) and (interval.level, interval.method) == (0.9, kind)
    assert {"wald": "Wald", "t": "Student's t"}[kind] in repr(interval)
    np.testing.assert_allclose(np.mean(interval, axis=0), result.theta)
    record = json.loads(result.to_json(0.9))
    assert record.keys() >= {"format_version", *result._fields}
    assert (record["level"], record["interval_methods"]) == (0.9, {"theta": kind})
    np.testing.assert_array_equal(record["theta"], result.theta)
    np.testing.assert_array_equal(record["intervals"]["theta"], interval)
    with pytest.raises(jc.InputError, match="'theta'"):
        result.confint("tau")


@pytest.mark.parametrize("method, kind", CLASSICAL)
def test_a_batch_records_null_for_an_unusable_data_set(method, kind):
    result = method([STUDIES, ([1.0], [1.0])])
    record = json.loads(result.to_json())
    assert record["theta"] == [result.theta[0], None] and result.confint().method == kind
    assert result.confint().lower_at_bound.tolist() == [False, False]


def test_slopes_and_predictions():
    result = jc.random_effects(STUDIES, moderators={"x": np.arange(37)}, cluster=np.arange(37) // 2)
    record = json.loads(result.to_json())
    assert record["slopes"] == {"x": result.beta[0]} and record["inference"] == "cluster-robust"
    assert tuple(record["intervals"]["x"]) == result.confint("x")
    assert "90% prediction interval" in repr(result.prediction_interval(0.9, {"x": 1}))


def test_copas_shi_answers_with_its_adjusted_point_or_nan():
    result = jc.copas_shi(STUDIES)
    path, at = result.path, result.adjusted
    assert (result.theta, *result.confint()) == (path.theta[at], path.lower[at], path.upper[at])
    none = result._replace(adjusted=None)
    assert np.isnan([none.theta, *none.confint()]).all()
    assert json.loads(none.to_json())["path"]["theta"] == path.theta.tolist()


@pytest.mark.parametrize(
    "interval, words",
    [
        (jc.Interval(0.1, 0.5, 0.95, method="posterior"), "(95% credible interval)"),
        (jc.Interval(np.zeros(2), np.ones(2), 0.9, method="posterior"), "90% credible intervals"),
        (jc.Interval(0.3, 0.3, 0.95, method="held"), "Held at 0.3"),
        (jc.Interval(np.ones(2), np.ones(2), 0.95, method="held"), "Held at these values"),
        (
            jc.Interval(0.1, 0.5, 0.95, (8, 0), "profile", "chi2"),
            "lower end rests on the strongest",
        ),
    ],
)
def test_an_interval_says_what_it_is_and_survives_pickling(interval, words):
    assert words in repr(interval) and words in interval._repr_html_()
    assert repr(pickle.loads(pickle.dumps(interval))) == repr(interval)
