import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxcopas as jc

ORDER = [
    "cli", "report", "simulation", "averaging", "fitting", "classical", "inputs", "effects",
    "models", "sampling", "optimize", "likelihood", "runtime", "read", "data", "display",
]  # fmt: skip
WITHOUT_JAX = ("display", "read", "data")
# A result shows itself in the words of `report/`.
SHOW_THEMSELVES = ("fitting/result.py", "averaging/result.py", "averaging/average.py")
PACKAGE = Path(jc.__file__).parent


def imports(path, annotations=True):
    """Without `annotations`, only the imports that run."""
    module = ast.parse(path.read_text(encoding="utf-8"))
    if not annotations:
        module.body = [n for n in module.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
    for node in ast.walk(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/**/*.py"):
        part = path.relative_to(PACKAGE).parts[0]
        for top, *rest in (name.split(".") for name in imports(path)):
            if top == "jaxcopas" and rest and rest[0] != "__version__":
                shows_itself = path.relative_to(PACKAGE).as_posix() in SHOW_THEMSELVES
                assert shows_itself or ORDER.index(rest[0]) >= ORDER.index(part), path
                assert part not in WITHOUT_JAX or rest[0] in WITHOUT_JAX, path
            assert top not in ("jaxopt", "optax") or part == "optimize", path
        assert part not in WITHOUT_JAX or "jax" not in {
            name.partition(".")[0] for name in imports(path, annotations=False)
        }, path


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: paths.keys() & set(imports(path, False)) for name, path in paths.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_every_public_name_loads_and_estimate_stays_the_function():
    for name in jc.__all__:
        assert callable(getattr(jc, name)) or name in ("effects", "models", "plots", "sampling")


def test_help_does_not_import_jax():
    code = (
        "import sys; from jaxcopas.cli import main\n"
        "for command in ([], *([name] for name in main.commands)):\n"
        "    main([*command, '--help'], standalone_mode=False)\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
