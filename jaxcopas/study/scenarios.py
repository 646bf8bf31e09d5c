"""The scenarios of a design."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopas.data.checks import require, whole_number
from jaxcopas.data.errors import MOST_STUDIES, InputError
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.likelihood.sampling import paper_standard_errors
from jaxcopas.methods.simulation import Sampler, checked_truth
from jaxcopas.models import Copas, Model
from jaxcopas.read.bundled import EXAMPLES, load_example
from jaxcopas.study.settings import known_keys, listed, name_of, number

_KEYS = ("curve", "gamma1", "gamma2", "rho", "tau", "theta", "N0", "se")
_NEEDED = ("rho", "tau", "theta", "N0")
MODEL_FIELDS = (*Gamma._fields, "N0", "se")
GENERATED = "generator"
MOST_SCENARIOS = 20_000

_NUMBER = r"\d*\.?\d+(?:[eE]-?\d{1,2})?"


class Scenario(tuple[Any, ...]):
    """The truth behind a set of replicates: a named tuple whose fields are the design's keys.

    Those of the Copas model are `MODEL_FIELDS`, where `se` names the distribution of s. A key that
    is no Python name is read as ``scenario["design[rct]"]``.
    """

    def __new__(cls, values: Mapping[str, Any]) -> "Scenario":
        scenario = super().__new__(cls, values.values())
        vars(scenario).update(values)
        return scenario

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self._asdict(),)

    def __getattr__(self, name: str) -> Any:
        if name == "gamma":
            return Gamma(*(getattr(self, key) for key in Gamma._fields))
        raise AttributeError(f"the scenario has no key {name!r}; it has {', '.join(self._fields)}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a scenario cannot be changed")

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"

    @property
    def _fields(self) -> tuple[str, ...]:
        return tuple(vars(self))

    def _asdict(self) -> dict[str, Any]:
        return dict(vars(self))

    def _replace(self, **changes: Any) -> "Scenario":
        return Scenario(vars(self) | changes)

    def _identity(self) -> str:
        """What seeds its data. The order of keys is no part of it, nor whether 1 is written 1.0."""
        if self._fields == MODEL_FIELDS:
            return repr((*self[:-1], "paper" if self.se == GENERATED else self.se))
        return repr(sorted((key, _whole(value)) for key, value in vars(self).items()))

    def truth(self, name: str) -> float:
        """A parameter's true value, or NaN if it has none, like ρ without selection."""
        values = vars(self)
        value = values.get("N0" if name == "N" and "N0" in values else name)
        if name == "rho" and values.get("gamma1") == math.inf:
            return math.nan
        return value if isinstance(value, int | float) else math.nan


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def stored_scenario(values: Mapping[str, Any]) -> Scenario:
    """From JSON, which has lists for tuples and "inf" for infinity."""
    return Scenario({k: math.inf if v == "inf" else _plain(v, k) for k, v in values.items()})


@dataclass(frozen=True)
class Distribution:
    """A sampler of s that can be sent to another process."""

    family: str
    values: tuple[float, ...]

    def __call__(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        if self.family == "uniform":
            return jax.random.uniform(key, shape, float, *self.values)
        if self.family == "lognormal":
            return jnp.exp(self.values[0] + self.values[1] * jax.random.normal(key, shape))
        return jax.random.choice(key, jnp.array(self.values), shape)


def _sampler(entry: Any) -> tuple[str, Sampler]:
    if callable(entry):
        return name_of(entry), entry
    if isinstance(entry, Mapping):
        known_keys(entry, ("name", "values"), "se")
        values = np.array([number(v, "se") for v in listed(entry.get("values", []), "se")])
        require(np.isfinite(values) & (values > 0), values, "se", "positive and finite")
        return str(entry.get("name", "values")), Distribution("values", tuple(values.tolist()))
    if isinstance(entry, str):
        if entry == "paper":
            return entry, paper_standard_errors
        if entry in EXAMPLES:
            return entry, Distribution("values", tuple(load_example(entry).se.tolist()))
        if match := re.fullmatch(rf"(uniform|lognormal)\((-?{_NUMBER}), *({_NUMBER})\)", entry):
            family, a, b = match[1], float(match[2]), float(match[3])
            if family == "lognormal" or 0 < a <= b:
                return f"{family}({a:g}, {b:g})", Distribution(family, (a, b))
    raise InputError(
        'se must be "paper", "uniform(a, b)" with 0 < a ≤ b, "lognormal(mu, sigma)", the name of '
        f"a bundled example, or {{name = ..., values = [...]}}, not {entry!r}"
    )


def _product(*lists: list[Any], so_far: int = 0) -> Iterator[tuple[Any, ...]]:
    """Every combination, counted before any is made."""
    if (count := so_far + math.prod(map(len, lists))) > MOST_SCENARIOS:
        raise InputError(
            f"the design has at least {count:,} scenarios, and a study may have "
            f"{MOST_SCENARIOS:,}. Lists are crossed, so shorten them or split the design"
        )
    return itertools.product(*lists)


def _curves(block: Mapping[str, Any]) -> list[Any]:
    if "curve" not in block:
        if not {"gamma1", "gamma2"} <= block.keys():
            raise InputError("scenarios needs curve, or gamma1 and gamma2")
        return list(_product(*(listed(block[key], key) for key in ("gamma1", "gamma2"))))
    if block.keys() & {"gamma1", "gamma2"}:
        raise InputError("scenarios has both curve and gamma1 or gamma2; keep one")
    entries = listed(block["curve"], "curve")
    entries = [entries] if isinstance(entries[0], int | float | np.number) else entries
    curves = [(math.inf, 0) if isinstance(c, str) and c == "none" else c for c in entries]
    for curve in curves:
        if isinstance(curve, str) or len(listed(curve, "curve")) != 2:
            raise InputError(f'a curve must be [gamma1, gamma2] or "none", not {curve!r}')
    return curves


def _of_the_model(
    block: Any,
    model: Model | None,
    samplers: dict[str, Sampler],
    checked: set[tuple[int, float]],
    so_far: int,
) -> Iterator[Scenario]:
    """No `model` means Copas's, whose curve has a key of its own."""
    needed = (*model.names, *_NEEDED[1:]) if model else _NEEDED
    fields = (*needed, "se") if model else MODEL_FIELDS
    known_keys(block, fields if model else _KEYS, "scenarios")
    if missing := [key for key in needed if key not in block]:
        raise InputError(f"scenarios needs {' and '.join(missing)}")
    named = [_sampler(entry) for entry in listed(block.get("se", "paper"), "se")]
    for name, sampler in named:
        if samplers.setdefault(name, sampler) != sampler:
            raise InputError(f"two distributions of se are both named {name!r}")
    lists = [listed(block[key], key) for key in needed]
    curves = [()] if model else _curves(block)
    names: list[Any] = [name for name, _ in named]
    for curve, *rest, N0, name in _product(curves, *lists, names, so_far=so_far):
        gamma = list(map(number, (*curve, *rest), fields))
        # Checks are slow, and a crossed value comes round many times.
        if not checked.issuperset(enumerate(gamma)):
            checked.update(enumerate(checked_truth(model or Copas(), gamma)))
        require(whole_number(N0, "N0", 3) <= MOST_STUDIES, N0, "N0", f"at most {MOST_STUDIES}")
        yield Scenario(dict(zip(fields, [*gamma, int(N0), name], strict=True)))


def _plain(value: Any, key: str) -> Any:
    """A value that JSON can hold: text, true or false, a number, or a tuple of those."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, list | tuple):
        return tuple(_plain(part, key) for part in value)
    if isinstance(value, str | int) or (isinstance(value, float) and value > -math.inf):
        return value
    raise InputError(f"{key} must be text, numbers or lists of them, not {value!r}")


def _of_a_generator(block: Mapping[str, Any], so_far: int) -> Iterator[Scenario]:
    """Any keys, of which only `curve` has a meaning here."""
    for key in block:
        if not isinstance(key, str) or key.startswith("_") or key == "truth":
            raise InputError(f"a scenario cannot have a key named {key!r}")
    keys = [key for key in block if key != "curve"]
    lists = [[_plain(value, key) for value in listed(block[key], key)] for key in keys]
    for curve, *values in _product(
        _curves(block) if "curve" in block else [()], *lists, so_far=so_far
    ):
        pair = {key: number(value, key) for key, value in zip(Gamma._fields, curve, strict=False)}
        yield Scenario(pair | dict(zip(keys, values, strict=True)))


def _has_the_models_keys(block: Mapping[str, Any]) -> bool:
    has_curve = "curve" in block or {"gamma1", "gamma2"} <= block.keys()
    return has_curve and set(_NEEDED) <= block.keys() <= set(_KEYS)


def without_paper(scenarios: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A generator draws its own standard errors, so its scenarios are not labelled the paper's."""
    if any(values.get("se", "paper") != "paper" for values in scenarios):
        return scenarios
    return [v | {"se": GENERATED} if tuple(v) == MODEL_FIELDS else v for v in scenarios]


def crossed(
    blocks: Any, generated: bool = False, model: Model | None = None
) -> tuple[list[Scenario], dict[str, Sampler]]:
    """Every combination within each block, and the sampler behind each name of `se`."""
    found: dict[str, Scenario] = {}
    samplers: dict[str, Sampler] = {}
    checked: set[tuple[int, float]] = set()
    for block in listed(blocks, "scenarios"):
        if generated and isinstance(block, Mapping) and not _has_the_models_keys(block):
            more = _of_a_generator(block, len(found))
        else:
            more = _of_the_model(block, model, samplers, checked, len(found))
        for scenario in more:
            if found.setdefault(scenario._identity(), scenario) is not scenario:
                raise InputError(f"the design has this scenario twice: {scenario}")
    scenarios = list(found.values())
    if generated:
        scenarios = list(map(Scenario, without_paper([each._asdict() for each in scenarios])))
    return scenarios, samplers
