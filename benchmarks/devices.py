"""Agreement and speed on JAX's default device, against this machine's CPU in the same run.

On a machine with a GPU, install the cuda extra and run this as it is. Both fit the same data sets,
and it fails if they disagree.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

GAMMA = (-0.6, 0.8, 0.2, 0.5, 0.4)
SETS = {"curve fixed": 131_072, "joint": 16_384, "step": 16_384, "average": 512}
# The average decides its own number of draws, so rounding can move it within its accuracy.
TOLERANCE = {"average": 0.01}


def measure(path: str) -> None:
    import jax

    import jaxcopas as jc

    methods = {
        "curve fixed": lambda data: jc.fit_batch(*data, selection=GAMMA[:2]).loglik,
        "joint": lambda data: jc.fit_batch(*data).loglik,
        "step": lambda data: jc.fit_batch(*data, model=jc.models.Step()).loglik,
        "average": lambda data: jc.average(*data).theta,
    }
    results = {"devices": f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"}
    for name, method in methods.items():
        # Of one padded width, so that each method compiles once.
        y, se, published = jc.simulate(0, GAMMA, 120, SETS[name])
        data = y, se, published & (published.cumsum(axis=1) <= 80)
        method(data)
        start = time.perf_counter()
        results[name] = method(data)
        results[f"{name} rate"] = len(y) / (time.perf_counter() - start)
    np.savez(path, **results)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for setting in {"JAX_PLATFORMS": "cpu", "JAXCOPAS_LAYOUT": ""}, {}:
            path = Path(folder, f"{len(runs)}.npz")
            subprocess.run([sys.executable, __file__, path], env=os.environ | setting, check=True)
            runs.append(dict(np.load(path)))
    (cpu, default), agree = runs, True
    for name in SETS:
        rate, gap = default[f"{name} rate"], np.abs(default[name] - cpu[name]).max()
        agree &= gap <= TOLERANCE.get(name, 1e-6)
        print(
            f"{name}: {rate:,.0f} a second on {default['devices']}, "
            f"{rate / cpu[f'{name} rate']:.2f} times the CPU's rate; largest difference {gap:.1e}"
        )
    sys.exit(None if agree else "The two devices disagree.")


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
