"""A selection model joined to a distribution of effects, which is again a model.

Selection acts within each normal of the mixture. The joint model's π is the density of what is
published over that of one normal with the same mean and variance, so every formula for normal
effects holds for it too.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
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
from jaxcopas.data.region import Region
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.normal import Normal
from jaxcopas.likelihood.loglik import log_mixture, normals
from jaxcopas.likelihood.parameters import Component, Params, Values
from jaxcopas.models.base import Model, checked_model
from jaxcopas.models.copas import Copas
from jaxcopas.models.description import Description, stated_bounds
from jaxcopas.models.part import Parameter, SearchSpace
from jaxcopas.models.priors import Prior, PriorContext, Uniform
from jaxcopas.models.user_code import check_settings
from jaxcopas.optimize.variables import Scope

# What the joint model takes unchanged from its selection.
_SHARED = (
    "favours", "curve", "selects", "reworks_results", "region", "default_method",
    "theta_allowance", "imposed", "caveats",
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
    check_settings(effects)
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

    def _parts(self, params: Values) -> tuple[Values, Values]:
        first = len(params) - len(self.effects.names)
        return params[:first], params[first:]

    def selection_params(self, params: Params) -> Params:
        return params[: len(params) - len(self.effects.names)]

    def components(self, params: Params) -> Sequence[Component[Array]]:
        return self.effects.components(list(params[len(params) - len(self.effects.names) :]))

    def log_probability(
        self, params: Params, y: Array, se: Array, mean: Array, tau2: Array
    ) -> Array:
        log_chance, components = (
            self.base.given(self.selection_params(params)),
            self.components(params),
        )
        variance, heights, exponents = tau2 + se * se, [], []
        sd = variance * lax.rsqrt(variance)
        each = zip(components, normals(components, se, mean, tau2), strict=True)
        for (share, _, _), (centre, spread) in each:
            scale = lax.rsqrt(spread + se * se)
            heights.append(share * scale * sd)
            exponents.append(log_chance(y, se, centre, spread) - 0.5 * ((y - centre) * scale) ** 2)
        return log_mixture(heights, exponents) + 0.5 * (y - mean) ** 2 / variance

    def miss(self, params: Params, se: Array, mean: Array, tau2: Array) -> Array:
        given, components = self.selection_params(params), self.components(params)
        each = zip(components, normals(components, se, mean, tau2), strict=True)
        return reduce(jnp.add, [c[0] * self.base.miss(given, se, *normal) for c, normal in each])

    def draw(
        self, key: Array, params: Params, se: Array, mean: Array, tau: Array
    ) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        shares, shifts, parts = jnp.array(self.components(params), float).T
        drawn = jax.random.choice(first, len(shares), se.shape, p=shares)
        centre, spread = mean + tau * shifts[drawn], tau * jnp.sqrt(parts[drawn])
        return self.base.draw(second, self.selection_params(params), se, centre, spread)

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

    def describe(self, region: Region | None = None) -> Description:
        usual = self.base.describe(region)
        words = dict(usual.assumptions)
        for bound, more in stated_bounds(self.effects).items():
            words[bound] = f"{words[bound]} and {more}" if bound in words else more
        return usual._replace(
            name=f"{usual.name}, with {self.effects.noun}",
            principle=f"{usual.principle}, and true effects are a mixture of normals",
            assumptions=words,
            for_a_paper=(),
        )

    def record(self) -> Record:
        return self.base.record() | {"effects": self.effects.record()}

    def degrees_of_freedom(self, names: Collection[str]) -> int:
        parts = self.base, self.effects
        return sum(part.degrees_of_freedom(set(names) & set(part.names)) for part in parts)

    def is_fixed(self, params: np.ndarray) -> np.ndarray:
        selection, effects = self._parts(params)
        return np.concatenate([self.base.is_fixed(selection), self.effects.is_fixed(effects)])

    def prior(self, region: Region) -> Prior:
        of_effects = self.effects.prior(region)
        assert isinstance(of_effects, Uniform)
        return _Independent(self.base.prior(region), of_effects, self.effects)

    def space(self, scope: Scope) -> SearchSpace:
        return _ProductSpace(self, scope)

    def starts(self) -> np.ndarray:
        """Every start of the selection with every start of the effects' own parameters."""
        shapes = dict.fromkeys(tuple(shares) for _, _, *shares in self.effects.starts())
        return np.array([(*row, *shape) for row, shape in product(self.base.starts(), shapes)])


for _name in _SHARED:
    setattr(Mixture, _name, property(attrgetter(f"base.{_name}")))


class _ProductSpace(SearchSpace):
    """The selection's variables, followed by those of the effects."""

    part: Mixture

    def _spaces(self) -> tuple[SearchSpace, SearchSpace]:
        first, second = (self.scope._replace(held=x) for x in self.part._parts(self.scope.held))
        return self.part.base.space(first), self.part.effects.space(second)

    def _each(self, values: Array) -> Iterator[tuple[SearchSpace, Array]]:
        return zip(self._spaces(), self.part._parts(values), strict=True)

    def boxes(self) -> tuple[Array, Array]:
        corners = zip(*(space.boxes() for space in self._spaces()), strict=True)
        lower, upper = (jnp.hstack([a, jnp.tile(b, (len(a), 1))]) for a, b in corners)
        return lower, upper

    def from_variables(self, x: Array) -> Array:
        return jnp.concatenate([space.from_variables(some) for space, some in self._each(x)])

    def to_variables(self, params: Array) -> Array:
        return jnp.concatenate([space.to_variables(some) for space, some in self._each(params)])

    def edges(self, x: Array) -> dict[str, Array]:
        found, more = (space.edges(some) for space, some in self._each(x))
        return found | {bound: reached | found.get(bound, False) for bound, reached in more.items()}

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array) -> Array:
        first = len(self.part.base.names)
        selection = self._spaces()[0].placed(shares[:, :first], lower[:first], upper[:first], z)
        return jnp.hstack([selection, super().placed(shares, lower, upper, z)[:, first:]])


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
    def far_modes(self) -> tuple[tuple[float, ...], ...]:
        return tuple((*move, *[0.0] * self.second.size) for move in self.first.far_modes)

    def parameters(self, uniform: Array, context: PriorContext) -> Sequence[Array]:
        selection = self.first.parameters(uniform[: self.first.size], context)
        return [*selection, *self.second.parameters(uniform[self.first.size :])]

    def log_plausibility(self, params: Params, context: PriorContext) -> Array | float:
        return self.first.log_plausibility(params, context)

    def kept(self, uniform: np.ndarray, effect: np.ndarray | float, tau2: np.ndarray) -> float:
        return self.first.kept(uniform, effect, tau2)

    def record(self) -> Record:
        return self.first.record() | self.second.record()
