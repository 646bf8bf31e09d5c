"""Batch speed of several checkouts or interpreters, taking turns on one core.

    python benchmarks/side_by_side.py PYTHON:CHECKOUT PYTHON:CHECKOUT ...

Times are against the first. Each side also says how far its estimates are from the first's.
"""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
from timing import CASES, GAMMA, medians, pin

WORKER = f"""
import json, sys, time, jaxcopas as jc
data = jc.simulate(0, {GAMMA}, 100, 4096)
for line in sys.stdin:
    selection = json.loads(line)
    some, start = [a[: 4096 if selection else 256] for a in data], time.process_time()
    theta = jc.fit_batch(*some, selection=selection and tuple(selection)).theta
    print(json.dumps([time.process_time() - start, theta.tolist()]), flush=True)
"""


def ask(worker: subprocess.Popen, selection: object) -> list:
    print(json.dumps(selection), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def seconds(worker: subprocess.Popen, selection: object) -> float:
    return ask(worker, selection)[0]


def main() -> None:
    pin()
    workers = {}
    for side in sys.argv[1:]:
        python, checkout = side.split(":")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        settings = os.environ | {"PYTHONPATH": checkout}
        workers[side] = subprocess.Popen(
            [python, "-c", WORKER], cwd=checkout, env=settings, **pipes
        )
    for name, selection in CASES.items():
        thetas = np.array([ask(worker, selection)[1] for worker in workers.values()])
        times = medians({side: partial(seconds, w, selection) for side, w in workers.items()}, 9)
        for (side, time), gap in zip(times.items(), np.abs(thetas - thetas[0]).max(1), strict=True):
            print(
                f"{name}, {side}: {time / times[sys.argv[1]]:.2f} of the time, θ within {gap:.1g}"
            )
    for worker in workers.values():
        worker.communicate()


if __name__ == "__main__":
    main()
