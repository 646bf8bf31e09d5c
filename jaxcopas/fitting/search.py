"""What a compiled program of the search depends on, and the program."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from jax import Array

from jaxcopas.models.base import Model
from jaxcopas.optimize.newton import Minimum
from jaxcopas.optimize.penalty import Penalty
from jaxcopas.optimize.problem import Optimum, Problem, Solver
from jaxcopas.optimize.search import Search, chosen
from jaxcopas.runtime import device
from jaxcopas.runtime.identity import Digest, digest
from jaxcopas.runtime.programs import fuses_loops, layout, sums_in_one_pass

# Up to this many parameters, compiling another program costs more than searching past held ones.
_FEW_PARAMETERS = 3


def fixed_parameters(model: Model, held: Collection[str]) -> tuple[str, ...]:
    """Which of the parameters that a fit holds are left out of its search.

    Each such set is a program of its own, with the held values as arguments. So a small built-in
    model leaves out only a whole curve, and no model leaves out what a test or an interval holds.
    """
    is_worth_it = model.has_user_code or len(model.names) > _FEW_PARAMETERS
    names = set(held) - set(model.curve) if is_worth_it and not model.fast_path else set()
    if set(held) >= set(model.curve):
        names.update(model.curve)
    return tuple(name for name in model.names if name in names)


class SearchSettings(NamedTuple):
    """All but the shapes. `kernel_options` is for `kernels`, and `Search` explains the rest."""

    model: Model
    fixed: tuple[str, ...] = ()
    lanes: int = 1
    one_pass: bool = False
    solver: Solver | None = None
    penalty_formula: Hashable = None
    kernel_options: Hashable = None
    # A jaxopt solver equals itself even after its settings have been changed.
    solver_settings: Digest | None = None

    @classmethod
    def for_search(
        cls,
        model: Model,
        width: int,
        held: Collection[str],
        solver: Solver | None,
        penalty: Penalty | None,
        problems: int = 1 << 20,
    ) -> "SearchSettings":
        """For so many problems of this width on each device, which all hold those in `held`.

        The queue uses no idle lanes.
        """
        fixed = fixed_parameters(model, held)
        lanes = layout(width, device.backend(), problems).lanes
        if device.has_wide_blocks():
            # Each lane stores every study's second derivatives, and memory is what limits lanes.
            lanes = lanes * 25 // max(2 + len(model.names) - len(fixed), 5) ** 2
        if device.chains_kernels():
            # A round then costs little to begin, and fewer lanes idle while the last runs end.
            lanes //= 2
        one_pass = penalty is None and sums_in_one_pass(model.has_user_code or solver is not None)
        formula = penalty and penalty.formula
        lanes, settings = max(lanes // model.work, 1), None if solver is None else digest(solver)
        return cls(model, fixed, lanes, one_pass, solver, formula, solver_settings=settings)

    @property
    def regroups(self) -> bool:
        """Whether XLA may reorder the program's arithmetic."""
        return self.one_pass and not self.model.has_user_code

    def search(self, penalty: Penalty | None) -> Search:
        return Search(
            model=self.model,
            lanes=self.lanes,
            one_pass=self.one_pass,
            fused=self.one_pass and fuses_loops() and not self.model.has_user_code,
            solver=self.solver,
            fixed=self.fixed,
            penalty=penalty,
        )


def search(
    settings: SearchSettings, problems: Problem, penalty: Penalty | None
) -> tuple[Optimum[Array], Optimum[Array], tuple[Array, Minimum[Array]]]:
    """The one traced program behind fits and tests: every optimum, the best, and its run."""
    optima, best, run = settings.search(penalty).block(problems)
    return optima, chosen(optima, best), (best, run)
