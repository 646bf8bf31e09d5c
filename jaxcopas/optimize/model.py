"""What the search asks of a model, and what it tells the model about one problem."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.copas import Derivatives
from jaxcopas.likelihood.loglik import Selection
from jaxcopas.likelihood.marginal import Held
from jaxcopas.likelihood.parameters import CERTAIN, Split
from jaxcopas.likelihood.studies import Sample
from jaxcopas.optimize.multistart import Starts
from jaxcopas.optimize.nodes import Nodes
from jaxcopas.optimize.problem import Knowledge
from jaxcopas.optimize.variables import Frame, Scope


class Setting(NamedTuple):
    """All that stays the same while one problem is solved.

    `sample` and `precision`, which is 1/se, are in the user's units. `held` is NaN where a
    parameter is free. If no selection is searched, `unselected` is the model's variables there, NaN
    where any value will do. A held curve gives `fixed_u`, and with a fast path it fixes h1 + h3
    too: `fixed_counts` is that with its N and α. With `nodes`, q is worked out at those alone.
    """

    sample: Sample
    precision: Array
    known: Knowledge[Array]
    frame: Frame
    scope: Scope
    held: Split[Array]
    held_counts: Held
    conditional: Array
    unselected: Array | None = None
    fixed_u: Array | None = None
    fixed_counts: Array | None = None
    nodes: Nodes | None = None

    def u(self, gamma1: Array, gamma2: Array) -> Array:
        """Each published study's γ1 + γ2/s, or as good as infinite if it is exempt."""
        u, exempt = gamma1 + gamma2 * self.precision, self.known.exempt
        return u if exempt is None else jnp.where(exempt, CERTAIN, u)


class StudyDerivatives(NamedTuple):
    """Each study's term in some variables, and those variables as functions of the parameters."""

    log_density: Derivatives
    miss: Derivatives
    variables: Sequence[Derivatives]


class StartTable(NamedTuple):
    """Rows as in `Model.starts`, and which of them one problem needs.

    One that `leads` is run to its end, and the rest are compared with those. No selection has
    rows of its own.
    """

    rows: np.ndarray
    needed: Array
    leads: Array
    unselected_rows: np.ndarray
    unselected_needed: Array


class FastPath(Protocol):
    """Shortcuts for a model whose q depends on its `curve` alone, and whose box is its region."""

    def by_study(self, params: Sequence[Derivatives], setting: Setting) -> Sequence[Derivatives]:
        """Parameters for each published study that give it the same term, of which fewer move."""

    def study_derivatives(
        self, shift: Derivatives, tau2: Derivatives, by_study: Sequence[Derivatives], frame: Frame
    ) -> StudyDerivatives:
        """In closed form, for normal studies. The mean and the density are in standard units."""

    def start_table(self, setting: Setting, fixed_curve: bool, thorough: bool) -> StartTable:
        """With `thorough`, no row may be left out on the strength of what ℓ alone would do."""

    def at_held_alpha(
        self, starts: Starts, unselected: Starts, setting: Setting
    ) -> tuple[Starts, Starts]:
        """The same starts, moved to where a held α can be reached. The first is the warm one."""


class Space(Protocol):
    """`models.part.SearchSpace` explains each method."""

    def boxes(self) -> tuple[Array, Array]: ...

    def from_variables(self, x: Array, /) -> Array: ...

    def to_variables(self, params: Array, /) -> Array: ...

    def edges(self, x: Array, /) -> dict[str, Array]: ...

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array, /) -> Array: ...

    def extra_start(self) -> Array | None: ...


class SearchModel(Selection, Protocol):
    """`models.base.Model` explains each member."""

    @property
    def curve(self) -> tuple[str, ...]: ...

    @property
    def selection(self) -> "SearchModel": ...

    @property
    def loses_studies(self) -> bool: ...

    @property
    def reworks_results(self) -> bool: ...

    @property
    def has_user_code(self) -> bool: ...

    @property
    def work(self) -> int: ...

    @property
    def unselected(self) -> np.ndarray | None: ...

    @property
    def fast_path(self) -> FastPath | None: ...

    def space(self, scope: Scope, /) -> Space: ...

    def starts_holding(self, held: tuple[str, ...], /) -> np.ndarray: ...
