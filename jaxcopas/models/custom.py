"""A user's own selection model, from a JAX function."""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.checks import require
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import numbers
from jaxcopas.likelihood.quadrature import USUAL_BREAKS, normal_nodes
from jaxcopas.models.base import GeneralModel, share_assumed

_TAKEN = ("N", "alpha", "tau", "tau2", "theta")
# The solver's variables run from 0 to this between a parameter's bounds.
_SPAN = 4.0
_SLACK = 1e-12


class _Params(dict[str, Array]):
    """The model's own parameters. "theta" and "tau2" are there for a function that asks."""

    effects: dict[str, Array]

    def __missing__(self, name: str) -> Array:
        return self.effects[name]


class _Formula:
    """A function of one study, traced once, so that a later change to its globals goes unseen."""

    def __init__(self, function: Any, what: str, names: tuple[str, ...], arguments: str) -> None:
        def flat(own: Array, mean: Array, tau2: Array, *study: Array) -> Array:
            params = _Params(zip(names, own, strict=True))
            params.effects = {"theta": mean, "tau2": tau2}
            return jnp.asarray(function(params, *study), float).reshape(())

        with jax.enable_x64(True):
            shapes = [np.zeros(len(names)), *np.ones(2 + len(arguments.split(",")))]
            try:
                traced = jax.make_jaxpr(flat)(*shapes)
            except Exception as error:
                raise InputError(
                    f"{what}(params, {arguments}) must be a JAX function that gives one number "
                    f"for one study, where params has {', '.join(names)}. Calling it raised "
                    f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
                ) from error
            self._jaxpr, self._constants = traced.jaxpr, [np.array(c) for c in traced.consts]
            self.text = jax.jit(self._one).lower(*shapes).as_text()

    def _one(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *arguments)[0]

    def __call__(self, own: Array, mean: Array, tau2: Array, *study: Array) -> Array:
        if own.dtype != jnp.float64:
            raise InputError(
                "a Custom model needs float64: work inside `with jax.enable_x64(True)`"
            )
        return jnp.vectorize(lambda *each: self._one(own, *each))(mean, tau2, *study)


class Custom(GeneralModel):
    """Any chance of publication, as ``probability(params, y, se)``.

    Parameters
    ----------
    probability
        A JAX function for one study. `params` is a dict by name; it also answers to "theta",
        the study's mean, and "tau2".
    start, bounds
        Dicts by name, of a first guess and of finite (low, high). The region is those bounds,
        with at least `min_probability` of all studies published.
    q
        ``q(params, se)``, the mean of `probability` over y. By default it is found by quadrature.
    breaks
        The values of y/se at which `probability` may jump, for that quadrature.
    """

    def __init__(
        self,
        probability: Callable[..., Any],
        start: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        q: Callable[..., Any] | None = None,
        breaks: Sequence[float] = USUAL_BREAKS,
    ) -> None:
        if not (isinstance(start, Mapping) and isinstance(bounds, Mapping)):
            raise InputError("start and bounds must be dicts by the parameters' names")
        if not start or start.keys() != bounds.keys():
            raise InputError(
                f"start names {list(start)} and bounds {list(bounds)}; they must agree"
            )
        for name in start:
            if not isinstance(name, str) or name in _TAKEN:
                raise InputError(f"a parameter cannot be named {name!r}; choose another name")
            ends = numbers(bounds[name], f"the bounds of {name}")
            if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
                raise InputError(
                    f"the bounds of {name} must be finite (low, high), not {bounds[name]}"
                )
            first = numbers(start[name], f"the start of {name}").reshape(-1)
            inside = len(first) == 1 and ends[0] <= first[0] <= ends[1]
            require(inside, first[0], f"the start of {name}", "one number within its bounds")
        self._names, self.has_q = tuple(start), q is not None
        self.start = np.array([start[name] for name in start], float)
        self._low, self._high = np.array([bounds[name] for name in start], float).T
        self._breaks = tuple(np.unique(numbers(breaks, "breaks")).tolist())
        require(np.isfinite(self._breaks), self._breaks, "breaks", "finite")
        self._given = probability, dict(start), dict(bounds), q, self._breaks
        self._probability = _Formula(probability, "probability", self._names, "y, se")
        self._q = None if q is None else _Formula(q, "q", self._names, "se")
        numbers_given = self._names, self.start.tolist(), self.limits(None), self._breaks
        text = repr((self._probability.text, self._q and self._q.text, numbers_given))
        self._digest = hashlib.sha256(text.encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Custom) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Custom, self._given

    def __repr__(self) -> str:
        name = getattr(self._given[0], "__name__", "probability")
        return f"Custom({name}: {', '.join(self._names)})"

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def region(self) -> dict[str, float]:
        return {"min_probability": 0.001}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's `probability`, and `q` if given."""
        return self._given[0], *filter(None, self._given[3:4])

    @property
    def work(self) -> int:
        return 1 if self.has_q else 16

    def record(self) -> dict[str, Any]:
        return {
            "name": "custom",
            "start": dict(zip(self._names, self.start.tolist(), strict=True)),
            "bounds": dict(zip(self._names, self.limits(None), strict=True)),
            "breaks": self._breaks,
        }

    def probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return self._probability(own, mean, tau2, y, se)

    def log_probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        chance = self.probability(own, y, se, mean, tau2)
        return jnp.where(chance <= 1 + _SLACK, jnp.log(chance), jnp.nan)

    def miss(self, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
        if self._q is not None:
            return 1 - self._q(own, mean, tau2, se)
        se, mean = jnp.broadcast_arrays(se, mean)
        panels = normal_nodes(mean / se, jnp.sqrt(1 + tau2 / se**2), self._breaks)
        missed = sum(
            (w * (1 - self.probability(own, z * se, se, mean, tau2))).sum(0) for z, w in panels
        )
        return jnp.divide(missed, sum(w.sum(0) for _, w in panels))

    def limits(self, region: Any) -> list[tuple[Any, Any]]:
        return list(zip(self._low.tolist(), self._high.tolist(), strict=True))

    def corners(self) -> np.ndarray:
        """Up to 64 corners of the region."""
        return np.array(list(itertools.islice(itertools.product(*self.limits(None)), 64)))

    def assumptions(self, region: Any) -> dict[str, str]:
        return {
            "min_probability": share_assumed(region),
            "bounds": "the model's parameters lie within the bounds given",
        }

    def boxes(self, region: Any) -> tuple[Array, Array]:
        return jnp.zeros((1, len(self._names))), jnp.full((1, len(self._names)), _SPAN)

    def starts(self) -> np.ndarray:
        """The user's start, points spread evenly by Roberts's sequence, and the corners."""
        size, root = len(self._names), 2.0
        for _ in range(30):
            root = (1 + root) ** (1 / (size + 1))
        spread = (0.5 + np.arange(1, 4 * size + 3)[:, None] / root ** np.arange(1, size + 1)) % 1
        given = (self.start - self._low) / (self._high - self._low)
        effects = itertools.cycle([(0, 1), (0, 0), (-1, 2), (1, 2)])
        rows = [(*next(effects), *shares) for shares in (given, given, *spread)]
        # Strong selection, which often has a peak of its own, lies near a corner.
        corners = itertools.islice(itertools.product((0.02, 0.98), repeat=size), 8)
        return np.array(rows + [(0, tau2, *corner) for corner in corners for tau2 in (0, 1)])

    def edges(self, own: Array, region: Any) -> dict[str, Array]:
        margin = _SLACK * (self._high - self._low)
        return {"bounds": ((own <= self._low + margin) | (own >= self._high - margin)).any()}

    def parameters(self, x: Array, held: Array, region: Any) -> Array:
        return self._low + x * ((self._high - self._low) / _SPAN)

    def variables(self, own: Array, held: Array, region: Any) -> Array:
        return (own - self._low) * (_SPAN / (self._high - self._low))
