"""What a compiled program for a model depends on, and the search that it stands for."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxcopas.models.base import Model
from jaxcopas.models.general import GeneralSearch
from jaxcopas.runtime.identity import Digest, digest
from jaxcopas.runtime.programs import fuses_loops, layout, sums_in_one_pass
from jaxcopas.search.peaks import Search, chosen
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Peak, Problem
from jaxcopas.solve import device
from jaxcopas.solve.queue import Minimum
from jaxcopas.solve.types import Solver


class Recipe(NamedTuple):
    """All but the shapes. `detail` is for a kernel's own use; `Climber` explains the rest."""

    model: Model
    fixed_curve: bool = False
    lanes: int = 1
    one_pass: bool = False
    solver: "Solver | None" = None
    penalty_formula: Hashable = None
    detail: Hashable = None
    # A jaxopt solver equals itself even after its settings have been changed.
    solver_settings: Digest | None = None

    @classmethod
    def for_search(
        cls,
        model: Model,
        width: int,
        fixed_curve: bool,
        solver: "Solver | None",
        penalty: Penalty | None,
        problems: int = 1 << 20,
    ) -> "Recipe":
        """For so many problems of this width on each device. The queue uses no idle lanes."""
        lanes = layout(width, device.backend(), problems).lanes
        if device.on_accelerator():
            # Each lane stores every study's second derivatives, and memory is what limits lanes.
            lanes = lanes * 25 // max(2 + len(model.names), 5) ** 2
        one_pass = penalty is None and sums_in_one_pass(model.has_user_code or solver is not None)
        formula = penalty and penalty.formula
        lanes, settings = max(lanes // model.work, 1), None if solver is None else digest(solver)
        return cls(model, fixed_curve, lanes, one_pass, solver, formula, solver_settings=settings)

    @property
    def regroups(self) -> bool:
        """Whether XLA may reorder the program's arithmetic."""
        return self.one_pass and not self.model.has_user_code

    def search(self, penalty: Penalty | None) -> Search:
        """The model's fast path if it has one, and else the general search."""
        kind = self.model.fast_path or partial(GeneralSearch, model=self.model)
        return kind(
            lanes=self.lanes,
            one_pass=self.one_pass,
            fused=self.one_pass and fuses_loops() and not self.model.has_user_code,
            solver=self.solver,
            fixed_curve=self.fixed_curve,
            penalty=penalty,
        )


def search(
    recipe: Recipe, problems: Problem, penalty: Penalty | None
) -> tuple[Peak[Array], Peak[Array], tuple[Array, Minimum[Array]]]:
    """The one traced program behind fits and tests: every peak, the best, and its summit."""
    peaks, best, summit = recipe.search(penalty).block(problems)
    return peaks, chosen(peaks, best), (best, summit)
