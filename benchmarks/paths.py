"""vmap, other models and compilation, each as a multiple of the joint Copas `fit_batch`.

One core, about 80 studies a data set. Compilation is timed in new processes.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

from timing import GAMMA, medians, pin, python, seconds

pin()

import jax  # noqa: E402
from model_designs import BY_Z  # noqa: E402

import jaxcopas as jc  # noqa: E402

SETUP = f"""
import sys, time, warnings, jax, jaxcopas as jc
sys.path.insert(0, {str(Path(__file__).parent)!r})
from model_designs import BY_Z
warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", True)
many = jc.simulate(0, {GAMMA}, 96, 300)
many = [each[many[2].sum(axis=1) > 64][:256] for each in many]
one, start = [each[0] for each in many], time.perf_counter()
"""
FIRST_CALLS = {
    "first fit_batch": "jc.fit_batch(*many)",
    "first jit(vmap(estimate))": "jax.jit(jax.vmap(jc.estimate))(*many)",
    "first jit(grad(estimate))": "jax.jit(jax.grad(lambda *a: jc.estimate(*a).theta))(*one)",
    "first Custom fit": "jc.fit(*one, model=BY_Z)",
    "Custom fit, second process": "jc.fit(*one, model=BY_Z)",
}


def warm(rounds: int) -> dict[str, float]:
    """Milliseconds a data set."""
    data = jc.simulate(0, GAMMA, 100, 600)
    sizes = data[2].sum(axis=1)
    # The published studies go first, in as many slots as `fit_batch` would give them.
    order = (~data[2]).argsort(axis=1, kind="stable")[:, :96]
    rows = ((sizes > 64) & (sizes <= 96)).nonzero()[0][:512]
    many = [each[rows[:, None], order[rows]] for each in data]
    few, mapped = [each[:128] for each in many], jax.jit(jax.vmap(jc.estimate))
    sides = {
        "Copas fit_batch": (512, lambda: jc.fit_batch(*many)),
        "jit(vmap(estimate))": (512, lambda: jax.block_until_ready(mapped(*many))),
        "Probit()": (512, lambda: jc.fit_batch(*many, model=jc.models.Probit())),
        "Custom, by quadrature": (128, lambda: jc.fit_batch(*few, model=BY_Z)),
    }
    for _, work in sides.values():
        work()
    times = medians({name: partial(seconds, work) for name, (_, work) in sides.items()}, rounds)
    return {name: 1e3 * time / sides[name][0] for name, time in times.items()}


def cold() -> dict[str, float]:
    """Seconds, with a cache that starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        codes = {
            name: f"{SETUP}jax.block_until_ready({call}); print(time.perf_counter() - start)"
            for name, call in FIRST_CALLS.items()
        }
        return {k: float(python("-c", code, JAXCOPAS_CACHE=cache)[2]) for k, code in codes.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}")
    for unit, measure in ("ms", partial(warm, parser.parse_args().rounds)), ("s", cold):
        times = measure()
        for name, time in times.items():
            print(f"| {name} | {time:.3g} {unit} | {time / next(iter(times.values())):.2f} |")


if __name__ == "__main__":
    main()
