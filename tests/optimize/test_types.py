import subprocess
import sys


def test_the_solver_alias_loads_neither_jaxopt_nor_optax():
    code = (
        "import sys; from jaxcopas.optimize.problem import Solver; Solver | None\n"
        "assert not {'jaxopt', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
