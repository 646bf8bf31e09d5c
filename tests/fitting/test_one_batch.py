"""A data set gives one answer: alone or among others, whatever was masked or dropped from it."""

import math

import numpy as np
import pytest
from support import GAMMA, HERE

import jaxcopas as jc

STEP = jc.models.Step()
MAGNESIUM = jc.read_studies(HERE.parent / "docs/magnesium.csv", measure="OR")
COUNTS = np.array([MAGNESIUM.summaries[role] for role in ("events1", "n1", "events2", "n2")])
# The second table has no events, and the last one is masked.
TABLES = jc.sampling.OddsRatio(*np.insert(COUNTS, 1, [0, 30, 0, 30], axis=1))
MASK, EXEMPT = np.arange(17) < 16, np.isin(np.arange(17), [2, 14])
USED = MASK & (np.arange(17) != 1)

RNG = np.random.default_rng(3)
ALL_SE = RNG.uniform(0.08, 0.4, 44)
ALL_Y = RNG.normal(0.2, np.hypot(0.15, ALL_SE))
SEEN = (ALL_Y / ALL_SE > 1.96) | (RNG.random(44) < 0.4)
Y, SE = ALL_Y[SEEN], ALL_SE[SEEN]


def only(used):
    return jc.sampling.OddsRatio(*(each[used] for each in TABLES.figures()))


def dropping():
    return pytest.warns(jc.CopasWarning, match="left out .*index [01].*says nothing")


@pytest.mark.parametrize("mask", [MASK, None])
def test_exempt_stays_with_its_studies_when_a_table_is_dropped(mask):
    used = USED if mask is not None else np.arange(17) != 1
    # The likelihood has no part in this, and the normal one is compiled already.
    expected = jc.fit(only(used), exempt=EXEMPT[used], sampling="normal")
    with dropping():
        fit = jc.fit(TABLES, mask=mask, exempt=EXEMPT, sampling="normal")
    with dropping():
        fits = jc.fit_batch(
            jc.sampling.OddsRatio(*np.array(TABLES.figures())[:, None]),
            mask=mask,
            exempt=EXEMPT,
            sampling="normal",
        )
    for found in (fit, fits[0]):
        assert found.studies.exempt.tolist() == EXEMPT[used].tolist()
        assert found.loglik == expected.loglik


@pytest.mark.slow
def test_the_average_keeps_exempt_with_its_studies():
    options = {"models": ["none", "step"], "sampling": "normal"}
    with dropping():
        found = jc.average(TABLES, mask=MASK, exempt=EXEMPT, **options)
    assert found.theta == jc.average(only(USED), exempt=EXEMPT[USED], **options).theta


def test_exempt_stays_with_its_studies_when_a_moderator_is_missing():
    dose = jc.code_moderators(
        np.where(np.arange(16) == 1, np.nan, np.arange(16)), drop_missing=True
    )
    with pytest.warns(jc.CopasWarning, match="a moderator or the cluster is missing"):
        found = jc.average(
            MAGNESIUM.y,
            MAGNESIUM.se,
            MASK[1:],
            moderators=dose,
            exempt=EXEMPT[:16],
            models=["none"],
        )
    assert np.flatnonzero(found.studies.exempt).tolist() == [1, 13]


def test_exempt_may_still_have_a_value_for_each_table_kept():
    kept = TABLES.is_informative
    with pytest.warns(jc.CopasWarning, match="left out"):
        fit = jc.fit(TABLES, exempt=EXEMPT[kept], sampling="normal")
    assert not kept.all() and fit.studies.exempt.tolist() == EXEMPT[kept].tolist()


def test_lists_of_exempt_follow_the_mask():
    mask = np.arange(16) > np.array([[-1], [0]])
    exempt = [np.arange(16) == 2, np.arange(15) == 2]
    fits = jc.fit_batch([MAGNESIUM.y] * 2, [MAGNESIUM.se] * 2, mask, exempt=exempt)
    assert [fit.studies.exempt.tolist() for fit in fits] == [each.tolist() for each in exempt]


def test_a_dropped_table_is_not_a_missing_one():
    with dropping():
        fit = jc.fit(TABLES, N=17, sampling="normal")
    assert fit.N == fit.n == 16
    assert fit.theta == jc.fit(only(np.arange(17) != 1), N=16, sampling="normal").theta
    with dropping(), pytest.raises(jc.InputError, match="cannot be 16: there are 17 published"):
        jc.fit(TABLES, N=16)


def test_results_by_study_keep_a_place_for_a_dropped_table():
    with dropping():
        fit = jc.fit(TABLES, sampling="normal")
    plain = jc.fit(MAGNESIUM, sampling="normal")
    np.testing.assert_allclose(fit.weights(), np.insert(plain.weights(), 1, np.nan))
    without = np.insert(plain.leave_one_out().theta, 1, plain.theta)
    np.testing.assert_allclose(fit.leave_one_out().theta, without)


def test_a_batch_refuses_the_totals_that_a_single_fit_refuses():
    with pytest.raises(jc.InputError, match="of the studies known of were published"):
        jc.fit(Y, SE, N=400)
    with pytest.warns(jc.CopasWarning, match="3 of 4 data sets.*min_probability"):
        fits = jc.fit_batch([(Y, SE)] * 4, N=np.array([44, 400, 3000, 100_000]))
    assert fits.status.tolist() == [jc.Status.OK, *[jc.Status.OUTSIDE_REGION] * 3]
    assert fits.theta[0] == jc.fit(Y, SE, N=44).theta and np.isnan(fits.theta[1:]).all()


KNOWLEDGE = [{}, {"N": 44}, {"N": (40, math.inf)}, {"unpublished_se": ALL_SE[~SEEN]}]


@pytest.mark.slow
@pytest.mark.parametrize("model", [jc.models.Copas(), STEP], ids=str)
def test_a_fit_does_not_depend_on_what_is_known_of_its_neighbours(model):
    alone = [jc.fit(Y, SE, model=model, **known) for known in KNOWLEDGE]
    fits = jc.fit_batch(alone, model=model)
    for ask in (
        lambda fit: [fit.theta, fit.N, fit.loglik],
        lambda fit: fit.confint(),
        lambda fit: fit.confint("tau"),
        lambda fit: [fit.lr_test(theta=0).p_value],
        lambda fit: fit.weights().T,
    ):
        expected = np.transpose([ask(fit) for fit in alone])
        np.testing.assert_allclose(ask(fits), expected, rtol=1e-4, atol=1e-6)
    for fit, expected in zip(fits, alone, strict=True):
        assert (fit.method, fit.hold) == (expected.method, expected.hold)


@pytest.mark.slow
def test_an_average_does_not_depend_on_what_is_known_of_its_neighbours():
    options = {"models": ["none", "step"]}
    alone = [jc.average(Y, SE, **options, **known) for known in KNOWLEDGE]
    together = jc.average([each.studies for each in alone], **options)
    for name in ("theta", "N"):
        expected = [getattr(each, name) for each in alone]
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "edit",
    [
        lambda y, se: np.negative(y, out=y),
        lambda y, se: np.random.default_rng(0).shuffle(y, axis=1),
        lambda y, se: np.random.default_rng(0).shuffle(se, axis=1),
    ],
    ids=["negated", "shuffled", "errors shuffled"],
)
def test_arrays_edited_in_place_are_refused(edit):
    y, se, _ = jc.simulate(3, GAMMA, 30, 2)
    fits = jc.fit_batch(y, se, selection=GAMMA[:2])
    edit(y, se)
    with pytest.raises(jc.InputError, match="have changed since the fit"):
        fits.confint()


def test_the_studies_of_a_batch_keep_their_measure():
    given = [MAGNESIUM, jc.load_example("normand1999"), jc.load_example("hackshaw1998")]
    with pytest.warns(jc.CopasWarning, match="fewer than 10"):
        fits = jc.fit_batch(given, sampling="normal")
    for fit, studies in zip(fits, given, strict=True):
        assert (fit.studies.measure, fit.studies.transform) == (studies.measure, studies.transform)
        np.testing.assert_equal(fit.studies.summaries, studies.summaries)
