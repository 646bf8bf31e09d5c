"""Fits a second on JAX's default devices, against this machine's CPU in the same run.

On a machine with a GPU, install the cuda extra and run this as it is.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

GAMMA = (-0.6, 0.8, 0.2, 0.5, 0.4)
CASES = {"curve fixed": (GAMMA[:2], 131_072), "joint": (None, 8192)}


def measure(path: str) -> None:
    import jax

    import jaxcopas as jc

    results = {"devices": f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"}
    for name, (selection, count) in CASES.items():
        data = jc.simulate(0, GAMMA, 100, count)
        jc.fit_batch(*data, selection=selection)
        start = time.perf_counter()
        results[name] = jc.fit_batch(*data, selection=selection).loglik
        results[f"{name} rate"] = count / (time.perf_counter() - start)
    np.savez(path, **results)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for setting in ({"JAX_PLATFORMS": "cpu"}, {}):
            path = Path(folder, f"{len(runs)}.npz")
            subprocess.run([sys.executable, __file__, path], env=os.environ | setting, check=True)
            runs.append(dict(np.load(path)))
    cpu, default = runs
    for name in CASES:
        rate = default[f"{name} rate"]
        print(
            f"{name}: {rate:,.0f} fits a second on {default['devices']}, "
            f"{rate / cpu[f'{name} rate']:.2f} times the CPU's rate; largest difference in ℓ "
            f"{np.abs(default[name] - cpu[name]).max():.1e}"
        )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
