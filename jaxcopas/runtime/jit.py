"""`jit`: a user's function, compiled as the package's own programs are."""

from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from typing import cast, overload

import jax
from jax.extend.core import get_opaque_trace_state
from jax.stages import Wrapped

from jaxcopas.runtime.device import platform
from jaxcopas.runtime.programs import compiler_options


def _is_transformed() -> bool:
    """Whether this call is being traced. The arguments cannot tell, as none need be a tracer."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


@overload
def jit(function: Callable[..., object], /, **options: object) -> Wrapped: ...
@overload
def jit(**options: object) -> Callable[[Callable[..., object]], Wrapped]: ...
def jit(
    function: Callable[..., object] | None = None, /, **options: object
) -> Wrapped | Callable[[Callable[..., object]], Wrapped]:
    """`jax.jit`, with the compiler options that `fit_batch` uses on a CPU.

    They suit the many small loops of `estimate`, `interval` and `posterior`, and never let the
    compiler regroup arithmetic. Put it outermost: JAX takes options only there, so within another
    `jit`, `vmap` or `grad` it is plain `jax.jit`, as it is on a GPU.

    A long sum is not added pairwise, which costs digits in float32. An elementwise operation is
    not split among threads, so work on very large arrays may be quicker under `jax.jit`.

    Parameters
    ----------
    function
        Any function that `jax.jit` takes. Without one, the result is a decorator.
    **options
        Those of `jax.jit`, such as `static_argnames`. Any `compiler_options` override ours.

    Returns
    -------
    function
        It has `lower`, `trace`, `eval_shape` and `clear_cache`, as that of `jax.jit` has.

    Examples
    --------
    >>> data = jc.simulate(0, (-0.6, 0.8, 0.2, 0.5, 0.4), N=30, replicates=8)
    >>> with jax.enable_x64(True):
    ...     fits = jc.jit(jax.vmap(jc.estimate))(*data)
    >>> np.allclose(fits.theta, jc.fit_batch(*data).theta)
    True
    """
    if function is None:
        return partial(jit, **options)
    with_options = cast(Callable[..., Wrapped], partial(jax.jit, function, **options))
    plain, theirs = with_options(), cast(Mapping[str, object], options.get("compiler_options"))

    # Asking about the device starts JAX, which a decorator must not do on import.
    @cache
    def tuned() -> Wrapped:
        return with_options(compiler_options={**compiler_options(), **(theirs or {})})

    def suitable() -> Wrapped:
        return plain if _is_transformed() or platform() != "cpu" else tuned()

    @wraps(function, updated=())
    def compiled(*arguments: object, **named: object) -> object:
        return suitable()(*arguments, **named)

    def stage(name: str, /, *arguments: object, **named: object) -> object:
        return getattr(suitable(), name)(*arguments, **named)

    def clear_cache() -> None:
        for each in (plain, tuned()):
            each.clear_cache()  # type: ignore[attr-defined]
        tuned.cache_clear()

    stages = {name: partial(stage, name) for name in ("lower", "trace", "eval_shape")}
    vars(compiled).update(stages, clear_cache=clear_cache)
    return cast(Wrapped, compiled)
