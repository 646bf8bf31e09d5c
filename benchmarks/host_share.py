"""The share of the time that is spent outside compiled programs, on one core.

A GPU can shorten only the rest. In a GPU's layout, programs do part of what the host does for a
CPU, so that layout's host time is measured too, and set beside the time of the CPU's own programs.
"""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

from timing import GAMMA, pin, python

import jaxcopas as jc
from jaxcopas.runtime.cache import Program


def outside_and_inside(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds outside and inside programs, in the middle one of three runs."""
    inside, call, runs = [], Program.__call__, []

    def timed(program: Program, *arguments: object) -> object:
        start, found = time.perf_counter(), call(program, *arguments)
        inside.append(time.perf_counter() - start)
        return found

    work()
    for _ in range(3):
        inside.clear()
        with patch.object(Program, "__call__", timed):
            start, _ = time.perf_counter(), work()
        runs.append((time.perf_counter() - start - sum(inside), sum(inside)))
    return sorted(runs)[1]


def study() -> None:
    names = "gamma1", "gamma2", "rho", "tau", "theta"
    design = {"replicates": 4096, "estimators": ["full"], "intervals": ["theta"]}
    scenario = dict(zip(names, GAMMA, strict=True)) | {"N0": 100}
    with tempfile.TemporaryDirectory() as folder:
        jc.run_study(design | {"scenarios": scenario}, Path(folder, "study"), progress=False)


def cases() -> dict[str, Callable[[], object]]:
    many = jc.simulate(0, GAMMA, 100, 65536)
    # Of one padded width, so that each piece of work compiles once.
    many = *many[:2], many[2] & (many[2].cumsum(axis=1) <= 96)
    many = [array[many[2].sum(axis=1) > 64] for array in many]
    some, few, fewest = ([array[:count] for array in many] for count in (16384, 4096, 256))
    return {
        "Batch, curve fixed": lambda: jc.fit_batch(*many, selection=GAMMA[:2]),
        "Batch, joint": lambda: jc.fit_batch(*few),
        "Batch, step": lambda: jc.fit_batch(*some, model=jc.models.Step()),
        "Intervals": lambda: jc.fit_batch(*few).confint(),
        "The average": lambda: jc.average(*fewest),
        "A simulation study": study,
    }


def main() -> None:
    pin()
    # One thread, so that the time inside programs is not counted twice.
    runs = (
        python(__file__, "--measure", JAXCOPAS_LAYOUT=layout, JAXCOPAS_THREADS="1")[2]
        for layout in ("", "gpu")
    )
    cpu, gpu = map(json.loads, runs)
    for name, (outside, inside) in cpu.items():
        shares = [each / (each + inside) for each in (outside, gpu[name][0])]
        print(f"{name}: {shares[0]:.1%} of {outside + inside:.2f} s; as for a GPU, {shares[1]:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.CopasWarning)
    if "--measure" in sys.argv:
        print(json.dumps({name: outside_and_inside(work) for name, work in cases().items()}))
    else:
        main()
