"""The studies, published or not, that a fit describes."""

import numpy as np

from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.studies import study_means
from jaxcopas.models.population import Population
from jaxcopas.models.sampled_population import SampledPopulation


def moderators_of(fitted: Fitted, index: int) -> np.ndarray:
    """Of one of the data sets, with one row a study."""
    row = fitted.rows[[index]]
    return fitted.data.moderator_block(row, fitted.data.sizes[row[0]])[0]


def population_of(fitted: Fitted, index: int = 0, se: np.ndarray | None = None) -> Population:
    """Studies like those of one fit, or with these standard errors and average moderators."""
    model, moderators = fitted.options.model, moderators_of(fitted, index)
    at = split(model.names, fitted.peak.parameters[index])
    of_these = se is None
    if se is None:
        se = fitted.data.flat(fitted.rows[[index]])[1]
    else:
        moderators = moderators.mean(axis=0)
    mean = np.broadcast_to(study_means(at.means, moderators), se.shape)
    own = model.or_unselected(at.own)
    if of_these and fitted.data.own[fitted.rows[index]]:
        designs = fitted.data.flat_sampling(fitted.rows[[index]])
        return SampledPopulation(model, own, se, mean, float(at.tau), designs)
    return model.population(own, se, mean, float(at.tau))


def missing_studies(
    fitted: Fitted, weights: np.ndarray, most: int = 2000
) -> tuple[np.ndarray, np.ndarray]:
    """One seeded draw of the (y, se) of one fit's N − n unpublished studies, or `most` of them."""
    count, population = (
        min(round(fitted.estimate("N")[0] - len(weights)), most),
        population_of(fitted),
    )
    if not count:
        return np.empty(0), np.empty(0)
    share = np.cumsum(weights * (1 - population.chances()))
    chosen = np.searchsorted(share, share[-1] * (np.arange(count) + 0.5) / count)
    drawn = population.studies(np.random.default_rng(0), chosen, published=False)
    return drawn.y, drawn.se
