"""One study's term, against integrals over its true effect and its result."""

import numpy as np
import pytest
from scipy import stats

import jaxcopas as jc
from jaxcopas.effects.mixture import joined
from jaxcopas.likelihood.loglik import StudyData, study_term
from jaxcopas.likelihood.studies import log_density

CUT, WEIGHT, MEAN, TAU = stats.norm.ppf(0.975), 0.3, 0.1, 0.4
Y, SE = np.array([-0.9, 0.2, 0.5, 2.5]), np.array([0.5, 0.3, 0.1, 0.4])
EXEMPT = np.array([False, True, False, False])


@pytest.mark.parametrize(
    ("effects", "shape"), [(jc.effects.Normal(), ()), (jc.effects.Outliers(), (0.1, 0.8, 0.6))]
)
def test_it_is_the_mean_over_true_effects(effects, shape, x64):
    model, params = joined(jc.models.Step(), effects), np.array([1, WEIGHT, *shape])
    true = np.linspace(-12, 12, 24001)[:, None]
    mass = 1e-3 * sum(
        share * stats.norm.pdf(true, MEAN + TAU * shift, TAU * part**0.5)
        for share, shift, part in effects.components(shape)
    )
    f2 = np.sqrt(2 * np.pi) * (mass * stats.norm.pdf(Y, true, SE)).sum(axis=0)
    chance = np.where(Y / SE >= CUT, 1, WEIGHT)
    miss = (1 - WEIGHT) * (mass * stats.norm.cdf(CUT * SE, true, SE)).sum(axis=0)

    published = study_term(model, params, StudyData(Y, SE, exempt=EXEMPT), MEAN, TAU**2)
    expected = np.log(np.where(EXEMPT, 1, chance) * f2), np.where(EXEMPT, 0, miss)
    np.testing.assert_allclose(published, expected, rtol=1e-6)
    unpublished = study_term(model, params, StudyData(None, SE), MEAN, TAU**2)
    np.testing.assert_allclose(unpublished, (np.log(miss), miss), rtol=1e-6)
    # The average sums this π and the normal density apart.
    apart = model.log_probability(params, Y, SE, MEAN, TAU**2) + log_density(MEAN, TAU**2, Y, SE)
    np.testing.assert_allclose(apart, np.log(chance * f2), rtol=1e-6)
