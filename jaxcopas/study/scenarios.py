"""The scenarios of a design, and the data of their replicates."""

import hashlib
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopas.data.batch import DataSets, Listed, Padded
from jaxcopas.data.checks import require, whole_number
from jaxcopas.data.errors import MOST_STUDIES, InputError, Status
from jaxcopas.inference.options import checked_gamma
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.likelihood.sampling import paper_standard_errors
from jaxcopas.methods.simulation import Sampler, simulate_rows
from jaxcopas.read.bundled import EXAMPLES, load_example
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.keys import as_key
from jaxcopas.study.settings import known_keys, listed, name_of, number

_KEYS = ("curve", "gamma1", "gamma2", "rho", "tau", "theta", "N0", "se")
MOST_SCENARIOS = 20_000

_NUMBER = r"\d*\.?\d+(?:[eE]-?\d{1,2})?"


class Scenario(NamedTuple):
    """The truth behind a set of replicates. `se` names the distribution of s."""

    gamma1: float
    gamma2: float
    rho: float
    tau: float
    theta: float
    N0: int
    se: str

    @property
    def gamma(self) -> Gamma:
        return Gamma(*self[:5])

    def truth(self, name: str) -> float:
        """A parameter's true value. Without selection, ρ has none."""
        if name == "rho" and math.isinf(self.gamma1):
            return math.nan
        return getattr(self, "N0" if name == "N" else name)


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


def crossed(blocks: Any) -> tuple[list[Scenario], dict[str, Sampler]]:
    """Every combination within each block, and the sampler behind each name of `se`."""
    scenarios: dict[Scenario, None] = {}
    samplers: dict[str, Sampler] = {}
    checked: set[tuple[int, float]] = set()
    for block in listed(blocks, "scenarios"):
        known_keys(block, _KEYS, "scenarios")
        if missing := [key for key in ("rho", "tau", "theta", "N0") if key not in block]:
            raise InputError(f"scenarios needs {' and '.join(missing)}")
        named = [_sampler(entry) for entry in listed(block.get("se", "paper"), "se")]
        for name, sampler in named:
            if samplers.setdefault(name, sampler) != sampler:
                raise InputError(f"two distributions of se are both named {name!r}")
        lists = [listed(block[key], key) for key in ("rho", "tau", "theta", "N0")]
        names: list[Any] = [name for name, _ in named]
        combinations = _product(_curves(block), *lists, names, so_far=len(scenarios))
        for curve, *rest, N0, name in combinations:
            gamma = list(map(number, (*curve, *rest), Gamma._fields))
            # Checks are slow, and a crossed value comes round many times.
            if not checked.issuperset(enumerate(gamma)):
                checked.update(enumerate(checked_gamma(gamma)))
            require(whole_number(N0, "N0", 3) <= MOST_STUDIES, N0, "N0", f"at most {MOST_STUDIES}")
            scenario = Scenario._make([*gamma, int(N0), name])
            if scenario in scenarios:
                raise InputError(f"the design has this scenario twice: {scenario}")
            scenarios[scenario] = None
    return list(scenarios), samplers


def replicate_data(
    seed: int,
    scenario: Scenario,
    indices: np.ndarray,
    sampler: Sampler,
    generator: Callable[..., Any] | None,
) -> DataSets:
    """The data depend on the seed, the scenario's own values and the index, and on nothing else."""
    digest = hashlib.sha256(repr(tuple(scenario)).encode()).digest()
    words = np.frombuffer(digest[:8], "<u4").tolist()
    if generator is not None:
        streams = (np.random.default_rng([seed, *words, index]) for index in indices)
        data = Listed(generator(rng, scenario) for rng in streams)
        if (data.status == Status.MALFORMED).any():
            raise InputError("generator(rng, scenario) must return (y, se), of equal length")
        return data
    with own_settings(), uninterrupted():
        key = as_key(seed)
        for word in words:
            key = jax.random.fold_in(key, np.uint32(word))
    return Padded(*simulate_rows(key, scenario.gamma, scenario.N0, indices, sampler))
