"""A process forked after JAX has started lacks JAX's threads, and would wait for them for ever.

This is imported with the package, so as to see every fork, and so it must not import JAX.
"""

import os
import sys

_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    # JAX has no public way to ask this without starting.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_from_jax = getattr(bridge, "backends_are_initialized", lambda: False)()


def refuse_if_forked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool(), or use '
            "fit_batch or run_study, which already use every core"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
