"""Peak memory and time of `jaxcopas simulate` as a fixed-curve study grows to a million."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DESIGN = """
replicates = {replicates}
estimators = ["full:true"]
intervals = ["theta"]
[scenarios]
curve = [-0.6, 0.8]
rho = 0.2
tau = 0.5
theta = 0.4
N0 = 100
"""


def measure(replicates: int) -> tuple[float, float]:
    """Seconds and megabytes of one whole process, summaries included."""
    with tempfile.TemporaryDirectory() as folder:
        design = Path(folder, "design.toml")
        design.write_text(DESIGN.format(replicates=replicates))
        command = ["jaxcopas", "simulate", design, "-o", Path(folder, "out"), "--no-progress"]
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", *command], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    measure(1000)
    print("| Data sets | Seconds | Peak MB |\n|---|---|---|")
    for replicates in (1000, 100_000, 300_000, 1_000_000):
        print("| {:,} | {:.1f} | {:.0f} |".format(replicates, *measure(replicates)), flush=True)


if __name__ == "__main__":
    main()
