"""How precise a scenario's studies are: a distribution of se, or whole trials."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopas.data.checks import require
from jaxcopas.data.errors import InputError
from jaxcopas.likelihood.paper_errors import paper_standard_errors
from jaxcopas.methods.simulation import Sampler
from jaxcopas.methods.trials import Trials
from jaxcopas.read.bundled import EXAMPLES, load_example
from jaxcopas.read.reader import read_studies
from jaxcopas.study.settings import known_keys, listed, name_of, number, switch

Precision: TypeAlias = Sampler | Trials

_NUMBER = r"\d*\.?\d+(?:[eE]-?\d{1,2})?"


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


def _sampler(entry: object) -> tuple[str, Sampler]:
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


def _trials(entry: object) -> tuple[str, Trials]:
    if isinstance(entry, Trials):
        return entry.measure, entry
    keys = "name", "measure", "n1", "n2", "risk", "resample", "file"
    table = known_keys(entry, keys, "trials")
    measure = str(table.get("measure", ""))
    if table.keys() - {"name"} == {"file", "measure"}:
        trials = Trials.like(read_studies(str(table["file"]), measure=measure))
    elif "file" not in table and table.keys() >= {"measure", "n1"}:
        n1, n2, risk = (
            [number(x, key) for x in listed(table[key], key)] if key in table else None
            for key in ("n1", "n2", "risk")
        )
        trials = Trials(
            measure, n1 or [], n2, risk, switch(table.get("resample", True), "resample")
        )
    else:
        raise InputError("trials needs a measure, and either a file to resample or the sizes n1")
    return str(table.get("name", measure)), trials


def named_precisions(block: Mapping[str, object]) -> tuple[str, list[tuple[str, Precision]]]:
    """Which key of a block of scenarios gives them, "se" or "trials", and each with its name."""
    if "trials" not in block:
        return "se", [_sampler(entry) for entry in listed(block.get("se", "paper"), "se")]
    if "se" in block:
        raise InputError("scenarios has both se and trials; keep one")
    return "trials", [_trials(entry) for entry in listed(block["trials"], "trials")]


def is_users_code(precision: Precision) -> TypeGuard[Sampler]:
    return precision is not paper_standard_errors and not isinstance(
        precision, Distribution | Trials
    )
