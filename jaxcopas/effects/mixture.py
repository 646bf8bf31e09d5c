"""A selection model joined to a distribution of effects, which is again a model.

Selection acts within each normal of the mixture. The joint model's π is the density of what is
published over that of one normal with the same mean and variance, so every formula for normal
effects holds for it too.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import attrgetter
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Numbers, Region
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.normal import Normal
from jaxcopas.likelihood.loglik import Study, log_mixture, normals, study_term
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Component, Own, Values
from jaxcopas.models.base import Model, checked_model
from jaxcopas.models.copas import Copas
from jaxcopas.models.part import Parameter, Prior, PriorContext, Uniform
from jaxcopas.optimize.variables import Scope

# What the joint model takes unchanged from its selection.
_SHARED = (
    "favours", "curve", "least_likely", "selects", "count_note", "region", "explanation",
    "caveats", "imposed", "reworks_results", "default_method", "theta_allowance",
)  # fmt: skip


def joined(model: Model | None, effects: Effects | None) -> Model:
    """The user's `model=` and `effects=`, checked and pinned. By default Copas's, and normal."""
    model = Copas() if model is None else checked_model(model)
    if effects is None:
        return model.pinned()
    if not isinstance(effects, Effects):
        raise InputError(
            "effects must be one such as jc.effects.Normal() or Outliers(), with its brackets, "
            f"not {effects!r}"
        )
    effects.check_settings()
    if effects == Normal():
        return model.selection.pinned()
    share, shift, part = np.array(effects.components(effects.first_guess()), float).T
    moments = share.sum(), share @ shift, share @ (part + shift**2)
    if not (np.allclose(moments, (1, 0, 1), atol=1e-6) and min(*share, *part) >= 0):
        raise InputError(
            f"the components of {effects.noun} must have shares that sum to 1, and in all a mean "
            "of 0 and a variance of 1, but those are {:.4g}, {:.4g} and {:.4g}".format(*moments)
        )
    return checked_model(Mixture(model.selection, effects)).pinned()


@dataclass(frozen=True, eq=False)
class Mixture(Model):
    """Its parameters are those of `base`, the selection, followed by those of `effects`."""

    base: Model
    effects: Effects

    def _identity(self) -> object:
        return self.base, self.effects

    def pinned(self) -> Self:
        return replace(self, base=self.base.pinned(), effects=self.effects.pinned())

    def require_unchanged(self) -> None:
        self.base.require_unchanged()
        self.effects.require_unchanged()

    def redeclared(self, *settings: str) -> list[str]:
        return self.base.redeclared(*settings) + self.effects.redeclared(*settings)

    def _parts(self, own: Values) -> tuple[Values, Values]:
        first = len(own) - len(self.effects.names)
        return own[:first], own[first:]

    def selection_params(self, own: Own) -> Own:
        return own[: len(own) - len(self.effects.names)]

    def components(self, own: Own) -> Sequence[Component[Array]]:
        return self.effects.components(list(own[len(own) - len(self.effects.names) :]))

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        log_chance, components = self.base.given(self.selection_params(own)), self.components(own)
        variance, heights, exponents = tau2 + se * se, [], []
        sd = variance * lax.rsqrt(variance)
        each = zip(components, normals(components, se, mean, tau2), strict=True)
        for (share, _, _), (centre, spread) in each:
            scale = lax.rsqrt(spread + se * se)
            heights.append(share * scale * sd)
            exponents.append(log_chance(y, se, centre, spread) - 0.5 * ((y - centre) * scale) ** 2)
        return log_mixture(heights, exponents) + 0.5 * (y - mean) ** 2 / variance

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        given, components = self.selection_params(own), self.components(own)
        each = zip(components, normals(components, se, mean, tau2), strict=True)
        return reduce(jnp.add, [c[0] * self.base.miss(given, se, *normal) for c, normal in each])

    def published(
        self, own: Own, study: Sampling[Array], mean: Array, tau2: Array
    ) -> tuple[Array, Array]:
        return study_term(self, own, Study(None, study.null_se, study), mean, tau2)

    def draw(self, key: Array, own: Own, se: Array, mean: Array, tau: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        shares, shifts, parts = jnp.array(self.components(own), float).T
        drawn = jax.random.choice(first, len(shares), se.shape, p=shares)
        centre, spread = mean + tau * shifts[drawn], tau * jnp.sqrt(parts[drawn])
        return self.base.draw(second, self.selection_params(own), se, centre, spread)

    @property
    def selection(self) -> Model:
        return self.base

    def with_selection(self, selection: Model) -> Model:
        return replace(self, base=selection)

    def turned_positive(self) -> Self:
        return replace(self, base=self.base.turned_positive())

    @property
    def averaged(self) -> Model:
        return replace(self, base=self.base.averaged)

    @property
    def parameters(self) -> list[Parameter]:
        return [part.parameter(name) for part in (self.base, self.effects) for name in part.names]

    @property
    def work(self) -> int:
        return 2 * self.base.work

    @property
    def has_user_code(self) -> bool:
        return self.base.has_user_code or self.effects.has_user_code

    @property
    def fingerprint(self) -> str | None:
        parts = self.base.fingerprint, self.effects.fingerprint
        return repr(parts) if all(parts) else None

    @property
    def functions(self) -> Sequence[Callable[..., object]]:
        return *self.base.functions, *self.effects.functions

    @property
    def noun(self) -> str:  # type: ignore[override]
        return f"{self.base.noun}-with-{self.effects.noun}"

    @property
    def mechanism(self) -> str:
        return f"{self.base.mechanism}, with {self.effects.noun}"

    @property
    def principle(self) -> str:
        return f"{self.base.principle}, and true effects are a mixture of normals"

    def record(self) -> Record:
        return self.base.record() | {"effects": self.effects.record()}

    def limits(self, region: Region) -> list[tuple[Numbers, Numbers]]:
        return self.base.limits(region) + self.effects.limits(region)

    def assumptions(self, region: Region) -> dict[str, str]:
        words = self.base.assumptions(region)
        for bound, more in self.effects.assumptions(region).items():
            words[bound] = f"{words[bound]} and {more}" if bound in words else more
        return words

    def edges(self, x: Array, scope: Scope) -> dict[str, Array]:
        (selection, effects), (first, second) = self._parts(x), self._scopes(scope)
        found = self.base.edges(selection, first)
        for bound, reached in self.effects.edges(effects, second).items():
            found[bound] = reached | found.get(bound, False)
        return found

    def degrees_of_freedom(self, names: Collection[str]) -> int:
        parts = self.base, self.effects
        return sum(part.degrees_of_freedom(set(names) & set(part.names)) for part in parts)

    def is_fixed(self, own: np.ndarray) -> np.ndarray:
        selection, effects = self._parts(own)
        return np.concatenate([self.base.is_fixed(selection), self.effects.is_fixed(effects)])

    def prior(self, region: Region) -> Prior:
        of_effects = self.effects.prior(region)
        assert isinstance(of_effects, Uniform)
        return _Independent(self.base.prior(region), of_effects, self.effects)

    def _scopes(self, scope: Scope) -> list[Scope]:
        return [scope._replace(held=held) for held in self._parts(scope.held)]

    def boxes(self, scope: Scope) -> tuple[Array, Array]:
        first, second = self._scopes(scope)
        corners = zip(self.base.boxes(first), self.effects.boxes(second), strict=True)
        lower, upper = (jnp.hstack([a, jnp.tile(b, (len(a), 1))]) for a, b in corners)
        return lower, upper

    def from_variables(self, x: Array, scope: Scope) -> Array:
        each = zip((self.base, self.effects), self._parts(x), self._scopes(scope), strict=True)
        return jnp.concatenate([part.from_variables(x, scope) for part, x, scope in each])

    def to_variables(self, own: Array, scope: Scope) -> Array:
        each = zip((self.base, self.effects), self._parts(own), self._scopes(scope), strict=True)
        return jnp.concatenate([part.to_variables(own, scope) for part, own, scope in each])

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array) -> Array:
        first = len(self.base.names)
        selection = self.base.placed(shares[:, :first], lower[:first], upper[:first], z)
        return jnp.hstack([selection, super().placed(shares, lower, upper, z)[:, first:]])

    def starts(self) -> np.ndarray:
        """Every start of the selection with every start of the effects' own parameters."""
        shapes = dict.fromkeys(tuple(shares) for _, _, *shares in self.effects.starts())
        return np.array([(*row, *shape) for row, shape in product(self.base.starts(), shapes)])


for _name in _SHARED:
    setattr(Mixture, _name, property(attrgetter(f"base.{_name}")))


@dataclass(frozen=True)
class _Independent(Prior):
    """The selection's prior and, independent of it, that of the effects."""

    first: Prior
    second: Uniform
    effects: Effects

    @property
    def size(self) -> int:
        return self.first.size + self.second.size

    @property
    def words(self) -> str:
        return f"{self.first.words}; {self.second.words}"

    @property
    def far_peaks(self) -> tuple[tuple[float, ...], ...]:
        return tuple((*move, *[0.0] * self.second.size) for move in self.first.far_peaks)

    def parameters(self, uniform: Array, backdrop: PriorContext) -> Sequence[Array]:
        selection = self.first.parameters(uniform[: self.first.size], backdrop)
        return [*selection, *self.second.parameters(uniform[self.first.size :])]

    def log_plausibility(self, own: Own, backdrop: PriorContext) -> Array | float:
        return self.first.log_plausibility(own, backdrop)

    def kept(self, uniform: np.ndarray, effect: np.ndarray | float, tau2: np.ndarray) -> float:
        return self.first.kept(uniform, effect, tau2)

    def record(self) -> Record:
        return self.first.record() | self.second.record()
