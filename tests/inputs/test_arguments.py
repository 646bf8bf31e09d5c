"""Every classical method takes its studies in every form."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxcopas as jc

STUDIES = jc.load_example("egger2001")
Y, SE = STUDIES.y, STUDIES.se
FRAME = pd.DataFrame({"yi": Y, "sei": SE})
METHODS = [jc.random_effects, jc.egger_test, jc.trim_and_fill, jc.pet_peese, jc.fail_safe_n]
at_one_curve = partial(jc.copas_shi_at, gamma1=0.5, gamma2=0.1)


@pytest.fixture(scope="module")
def fit():
    return jc.fit(STUDIES)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, strict=True)


@pytest.mark.parametrize("method", [*METHODS, at_one_curve])
def test_one_data_set_in_any_form(method, fit):
    for given in ([STUDIES], [FRAME], [fit], [FRAME.yi, FRAME.sei], [list(Y), tuple(SE)]):
        same(method(*given), method(Y, SE))


def test_copas_shi_takes_a_frame_or_a_fit(fit):
    same(jc.copas_shi(FRAME).path.theta, jc.copas_shi(fit).path.theta)


@pytest.mark.parametrize("method", METHODS)
def test_many_data_sets_in_any_form(method, fit):
    expected = np.stack([method(Y, SE)] * 3, axis=-1)
    y, se = np.tile(Y, (3, 1)), np.tile(SE, (3, 1))
    for given in (
        [[STUDIES, FRAME, fit]],
        [((Y, SE) for _ in range(3))],
        [np.stack([y, se], axis=1)],
        [y, se],
        [list(y), list(se)],
        [pd.DataFrame(y).add_prefix("study"), pd.DataFrame(se).add_prefix("study")],
    ):
        same(method(*given), expected)


@pytest.mark.parametrize("method", [*METHODS, at_one_curve, jc.copas_shi])
def test_a_second_se_is_refused(method, fit):
    for whole in (STUDIES, FRAME, fit):
        with pytest.raises(jc.InputError, match="alone"):
            method(whole, SE)
    with pytest.raises(jc.InputError):
        method([FRAME, FRAME], [SE, SE])


@pytest.mark.parametrize("method", METHODS)
def test_a_mask_leaves_studies_out(method, fit):
    mask = np.arange(16) < 14
    for whole in (STUDIES, FRAME, fit):
        same(method(whole, mask=mask), method(Y[mask], SE[mask]))


def test_a_generator_may_reuse_its_arrays():
    def shifted():
        y = Y.copy()
        for _ in range(3):
            yield y, SE
            y += 1

    same(np.diff(jc.random_effects(shifted()).theta), np.ones(2))


def test_an_unusable_frame_does_not_stop_a_batch():
    with pytest.warns(jc.CopasWarning, match="index 1 cannot be used: at least 3"):
        theta = jc.random_effects([FRAME, FRAME[:2]]).theta
    same(theta, np.array([jc.random_effects(FRAME).theta, np.nan]))


def test_columns_of_frames_go_by_name_or_by_value():
    dose, site = np.arange(16.0), np.arange(16) // 2
    frame = FRAME.assign(dose=dose, site=site)
    expected = jc.random_effects(Y, SE, moderators=dose, cluster=site)
    same(jc.random_effects(frame, moderators="dose", cluster=site), expected)
    for moderators, cluster in ((["dose"], "site"), ([dose, dose], [site, site])):
        both = jc.random_effects([frame, frame], moderators=moderators, cluster=cluster)
        same(np.transpose(both), [expected] * 2)
