"""Designs outside the field's benchmark on which the average is scored, drawn in NumPy."""

from typing import NamedTuple

import numpy as np
from coverage_designs import SAMPLERS, Design, reference_designs, tuning_designs
from model_designs import draw, random_selection

import jaxcopas as jc

SIZES = [10, 14, 20, 30, 40, 60, 90, 150]


class Drawn(NamedTuple):
    """`studies` published studies, or those published out of `N0`."""

    model: jc.models.Model
    own: np.ndarray | None
    se: str
    tau: float
    theta: float
    studies: int | None = None
    N0: int | None = None

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        while True:
            se = SAMPLERS[self.se](rng, (self.N0 or 30 * self.studies,))
            own = self.own
            if own is not None and isinstance(self.model, jc.models.Copas):
                own = own / (1, np.median(se), 1)
            y, _, published = draw(self.model, own, rng, se, self.tau, self.theta)
            kept = np.flatnonzero(published)[: self.studies]
            if len(kept) >= (self.studies or 4):
                return y[kept], se[kept]


def _copas(design: Design) -> Drawn:
    *own, tau, theta = design.gamma
    own = None if own[0] >= 50 else np.array(own)
    return Drawn(jc.models.Copas(), own, design.se, tau, theta, N0=design.N0)


def _random(seed: int, count: int, selected: bool) -> list[Drawn]:
    """Publication rises with y/s as Φ(a + b y/s), or every study is published."""
    rng, model, designs = np.random.default_rng(seed), jc.models.Probit(), []
    for index in range(count):
        name = str(rng.choice(list(SAMPLERS)))
        typical = np.median(SAMPLERS[name](rng, (1000,)))
        tau, theta = typical * rng.choice([0, 0.25, 0.5, 1, 2]), typical * rng.uniform(0, 2)
        own = random_selection(model, rng) if selected else None
        designs.append(Drawn(model, own, name, tau, theta, SIZES[index % len(SIZES)]))
    return designs


def designs(half: str) -> dict[str, list[Drawn]]:
    """The "tuning" designs, on which the priors were chosen, or the "held-out" ones."""
    tuning = half == "tuning"
    copas = map(_copas, tuning_designs()[:36] if tuning else reference_designs())
    return {
        "Copas": [design for design in copas if design.own is not None],
        "smooth": _random(11 if tuning else 12, 32, selected=True),
        "no selection": _random(13 if tuning else 14, 24, selected=False),
    }
