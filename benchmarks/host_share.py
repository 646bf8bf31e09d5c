"""The share of the time that is spent outside compiled programs, on one core.

A GPU can shorten only the rest.
"""

import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

from timing import GAMMA, pin

import jaxcopas as jc
from jaxcopas.runtime.cache import Program


def host_share(work) -> tuple[float, float]:
    """The share, and the seconds in all."""
    inside, call = [], Program.__call__

    def timed(program: Program, *arguments: object) -> object:
        start, found = time.perf_counter(), call(program, *arguments)
        inside.append(time.perf_counter() - start)
        return found

    work()
    with patch.object(Program, "__call__", timed):
        start, _ = time.perf_counter(), work()
    whole = time.perf_counter() - start
    return 1 - sum(inside) / whole, whole


def study() -> None:
    names = "gamma1", "gamma2", "rho", "tau", "theta"
    design = {"replicates": 1024, "estimators": ["full"], "intervals": ["theta"]}
    scenario = dict(zip(names, GAMMA, strict=True)) | {"N0": 100}
    with tempfile.TemporaryDirectory() as folder:
        jc.run_study(design | {"scenarios": scenario}, Path(folder, "study"), progress=False)


def cases() -> dict:
    many = jc.simulate(0, GAMMA, 100, 16384)
    some, few = ([array[:count] for array in many] for count in (2048, 256))
    return {
        "Batch, curve fixed": lambda: jc.fit_batch(*many, selection=GAMMA[:2]),
        "Batch, joint": lambda: jc.fit_batch(*some),
        "Batch, step": lambda: jc.fit_batch(*some, model=jc.models.Step()),
        "Intervals": lambda: jc.fit_batch(*few).confint(),
        "The average": lambda: jc.average(*few),
        "A simulation study": study,
    }


if __name__ == "__main__":
    pin()
    warnings.simplefilter("ignore", jc.CopasWarning)
    for name, work in cases().items():
        print("{}: {:.1%} of {:.2f} s".format(name, *host_share(work)), flush=True)
