"""Whole processes on one core, as ratios to importing JAX."""

import tempfile
from pathlib import Path

from timing import medians, pin, python

from jaxcopas.read.bundled import example_path


def main() -> None:
    pin()
    with tempfile.TemporaryDirectory() as folder:
        cache = folder

        def run(*arguments: object, fresh: bool = False) -> float:
            nonlocal cache
            cache = tempfile.mkdtemp(dir=folder) if fresh else cache
            return python("-m", "jaxcopas", *arguments, JAXCOPAS_CACHE=cache)[0]

        def tables() -> float:
            output = Path(tempfile.mkdtemp(dir=folder))
            return run("paper-tables", "--estimator", "full:true", "--no-progress", "-o", output)

        sides = {
            "import jax": lambda: python("-c", "import jax")[0],
            "fit, first ever": lambda: run(
                "fit", example_path("raudenbush1985"), "--json", fresh=True
            ),
            "fit, again": lambda: run("fit", example_path("raudenbush1985"), "--json"),
            "fit, another file": lambda: run("fit", example_path("egger2001"), "--json"),
            "--help": lambda: run("--help"),
        }
        times = medians(sides, 5)
        times |= {"paper-tables, first ever": tables(), "paper-tables, again": tables()}
    print("| Process | Seconds | Against importing JAX |\n|---|---|---|")
    for name, taken in times.items():
        print(f"| {name} | {taken:.2f} | {taken / times['import jax']:.2g} |")


if __name__ == "__main__":
    main()
