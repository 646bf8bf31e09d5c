"""The studies, published or not, that a fit describes."""

from dataclasses import dataclass

import numpy as np

from jaxcopas.fitting.engine import Fitted
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.studies import study_means
from jaxcopas.models.base import Model
from jaxcopas.models.exempt import without_selection
from jaxcopas.models.population import Drawn, Population
from jaxcopas.models.sampled_population import SampledPopulation

_MOST_DRAWN = 2000


@dataclass(frozen=True, eq=False)
class _SomeExempt(Population):
    """The studies that are `exempt` come from `certain`, and the others from `selected`."""

    selected: Population
    certain: Population
    exempt: np.ndarray

    def chances(self) -> np.ndarray:
        return np.where(self.exempt, 1, self.selected.chances())

    def studies(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> Drawn:
        usual, exempt = self.selected.studies(rng, chosen, published), self.exempt[chosen]
        sure = self.certain.studies(rng, chosen, published=True)
        arms = usual.arms
        if arms and sure.arms:
            arms = arms._replace(figures=np.where(exempt[:, None], sure.arms.figures, arms.figures))
        return Drawn(np.where(exempt, sure.y, usual.y), np.where(exempt, sure.se, usual.se), arms)

    def effects(self, rng: np.random.Generator, chosen: np.ndarray, published: bool) -> np.ndarray:
        return self.studies(rng, chosen, published).y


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
    own, row, known = model.or_unselected(at.own), fitted.rows[[index]], fitted.data.known
    if not of_these:
        return model.population(own, se, mean, float(at.tau))

    def under(model: Model, own: np.ndarray) -> Population:
        if fitted.data.own[row[0]]:
            designs = fitted.data.flat_sampling(row)
            return SampledPopulation(model, own, se, mean, float(at.tau), designs)
        return model.population(own, se, mean, float(at.tau))

    if known is None or not known.exempt[row].any():
        return under(model, own)
    certain = under(*without_selection(model, own))
    exempt = known.exempt_block(row, len(se))[0]
    return _SomeExempt(model, own, se, mean, float(at.tau), under(model, own), certain, exempt)


def missing_studies(fitted: Fitted, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One seeded draw of the (y, se) of one fit's N − n unpublished studies, up to a limit."""
    count = min(round(fitted.estimate("N")[0] - len(weights)), _MOST_DRAWN)
    population = population_of(fitted)
    if not count:
        return np.empty(0), np.empty(0)
    share = np.cumsum(weights * (1 - population.chances()))
    chosen = np.searchsorted(share, share[-1] * (np.arange(count) + 0.5) / count)
    drawn = population.studies(np.random.default_rng(0), chosen, published=False)
    return drawn.y, drawn.se
