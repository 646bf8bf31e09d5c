"""Each family's conditions, and its two halves."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

from jaxcopas.data.errors import InputError
from jaxcopas.study.benchmark import carter, economics
from jaxcopas.study.drawing import Generator
from jaxcopas.study.settings import choice, known_keys, listed

HALVES = ("all", "tuning", "held-out")
_K = (5, 10, 20, 40, 80, 100, 200, 400, 800)


class Family(NamedTuple):
    """Its conditions are every combination of the `factors`."""

    draw: Callable[..., economics.Pair | economics.Clustered]
    factors: Mapping[str, tuple[float | str, ...]]
    needs_seed: bool = False

    def generator(self, seed: int) -> Generator:
        return partial(self.draw, seed=seed) if self.needs_seed else self.draw

    def conditions(self, which: object) -> list[dict[str, float | str]]:
        """All, a half, or those with some levels, as in {"k": [10, 20]}.

        The halves alternate like the squares of a chessboard, so each has every level of every
        factor, and every pair of levels, about equally often.
        """
        half, chosen = ("all", which) if isinstance(which, Mapping) else (which, {})
        choice(half, "the conditions of a family", HALVES)
        known_keys(chosen, self.factors, "the scenarios of this family")
        wanted = {name: listed(levels, name) for name, levels in chosen.items()}
        for name, levels in wanted.items():
            if unknown := [level for level in levels if level not in self.factors[name]]:
                raise InputError(f"{name} must be among {self.factors[name]}, not {unknown[0]!r}")
        conditions = []
        for combination in product(*map(enumerate, self.factors.values())):
            places, values = zip(*combination, strict=True)
            condition = dict(zip(self.factors, values, strict=True))
            if half in ("all", HALVES[1 + sum(places) % 2]):
                if all(condition[name] in levels for name, levels in wanted.items()):
                    conditions.append(condition)
        return conditions


FAMILIES = {
    "stanley": Family(
        economics.stanley,
        {
            "theta": (0.0, 0.5),
            "tau": (0.0, 0.0625, 0.125, 0.25, 0.5),
            "selection": (0.0, 0.5, 0.75),
            "k": _K,
        },
    ),
    "bom": Family(
        economics.bom,
        {
            "theta": (0.0, 1.0),
            "tau": (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
            "selection": (0.0, 0.25, 0.5, 0.75),
            "k": _K,
        },
    ),
    "alinaghi": Family(
        economics.alinaghi,
        {
            "theta": tuple(step / 2 for step in range(9)),
            "setting": ("common", "random", "panel"),
            "selection": ("none", "positive", "significant"),
        },
    ),
    "carter": Family(
        carter.carter,
        {
            "theta": (0.0, 0.2, 0.5, 0.8),
            "tau": (0.0, 0.2, 0.4),
            "practice": tuple(carter.PRACTICES),
            "selection": tuple(carter.SELECTION),
            "k": (10, 30, 60, 100, 200, 400, 800),
        },
        needs_seed=True,
    ),
}
