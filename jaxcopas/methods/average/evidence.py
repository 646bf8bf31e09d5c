"""An average's priors, its mechanisms' weights and its Bayes factors."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcopas.data.types import Number, Record
from jaxcopas.methods.average.cut import kept_mass
from jaxcopas.methods.average.estimates import Estimates
from jaxcopas.methods.average.integration.mixing import integrate
from jaxcopas.methods.average.priors import SCALES


def _log_marginal(log_evidence: np.ndarray, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log marginal likelihood of the weighted components, whose priors have mass `kept`."""
    used = weights > 0
    return logsumexp(log_evidence[:, used] + np.log(weights[used]), axis=1) - np.log(kept @ weights)


class Evidence(Estimates[Number]):
    """The part of `Average` that compares mechanisms and hypotheses."""

    @property
    def _given_weights(self) -> np.ndarray:
        return np.array([part.weight for part in self._priors.components])

    @cached_property
    def _log_evidence(self) -> np.ndarray:
        """Of each component, over both hypotheses about the effect."""
        if not self._priors.null_weight:
            return self._found.log_evidence[..., 0]
        return logsumexp(self._found.log_evidence + np.log(self._hypotheses), axis=2)

    @cached_property
    def _kept(self) -> np.ndarray:
        """The mass of the prior under each entry of the evidence, which is not scaled by it."""
        return kept_mass(self._priors, self._found.unit)

    @property
    def _hypotheses(self) -> np.ndarray:
        """The given weights of an effect and of none."""
        return np.array([1 - self._priors.null_weight, self._priors.null_weight])

    @property
    def _prior(self) -> np.ndarray:
        """The prior probability of each component, without and with θ = 0."""
        mass = self._kept * np.outer(self._given_weights, self._hypotheses)
        return mass / mass.sum(axis=(1, 2), keepdims=True)

    @property
    def weights(self) -> dict[str, Number]:
        """Each mechanism's posterior probability."""
        used = self._given_weights > 0
        joint = self._log_evidence[:, used] + np.log(self._given_weights[used])
        names = (part.name for part in self._priors.components if part.weight)
        return dict(zip(names, map(self._out, softmax(joint, axis=1).T), strict=True))

    @property
    def prior_weights(self) -> dict[str, float | np.ndarray]:
        """Each mechanism's prior probability, once the probit's implausible values are cut out.

        It differs between data sets only if `theta_scale` or `tau_scale` is given.
        """
        parts = zip(self._priors.components, self._prior.sum(axis=2).T, strict=True)
        return {part.name: x.item() if len(x) == 1 else x for part, x in parts if part.weight}

    def _factor(self, top: np.ndarray, bottom: np.ndarray) -> Number:
        with np.errstate(over="ignore"):
            return self._out(np.exp(top - bottom))

    @property
    def bf_selection(self) -> Number:
        """The Bayes factor for the mechanisms of selection together, against those without."""
        selects = np.array([part.mechanism.model.selects for part in self._priors.components])
        weights, evidence = self._given_weights.copy(), self._log_evidence
        if not selects.any():
            return self._out(np.full(len(evidence), np.nan))
        if not weights[~selects].any():
            # The first component is no selection, which is there to compare with.
            weights[0] = 1
        kept = self._kept @ self._hypotheses
        return self._factor(
            _log_marginal(evidence, kept, weights * selects),
            _log_marginal(evidence, kept, weights * ~selects),
        )

    @cached_property
    def bf_effect(self) -> Number:
        """The Bayes factor for an effect against none.

        With a `null_weight` of 0, the models without an effect are integrated on first use.
        """
        free = null = self._found.log_evidence
        if not self._priors.null_weight:
            null = integrate(self._data, replace(self._priors, null_weight=1.0)).log_evidence
        return self._factor(
            _log_marginal(free[..., 0], self._kept[..., 0], self._given_weights),
            _log_marginal(null[..., 1], self._kept[..., 1], self._given_weights),
        )

    @property
    def _scales(self) -> dict[str, Number]:
        """The scales of the priors, in the unit of y."""
        unit = self._found.unit
        scales = dict(zip(SCALES, self._priors.scales(unit), strict=True))
        if not self.moderator_names:
            del scales["slope_scale"]
        return {name: self._out(unit * scale) for name, scale in scales.items()}

    @property
    def priors(self) -> Record:
        """The priors' settings: scales in the unit of y, and weights before the probit's cut."""
        priors = self._priors
        return {
            "favours": priors.favours,
            "null_weight": priors.null_weight,
            **self._scales,
            "mechanisms": {
                part.name: {
                    "weight": part.weight,
                    "prior": part.mechanism.prior.words,
                    "values": part.mechanism.prior.record(),
                }
                for part in priors.components
                if part.weight
            },
        }
