import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcopas as jc
from jaxcopas import report
from jaxcopas.data.exports import homes

ORDER = [
    "cli", "report", "simulation", "averaging", "fitting", "classical", "inputs", "effects",
    "models", "sampling", "optimize", "likelihood", "runtime", "read", "data", "display",
]  # fmt: skip
WITHOUT_JAX = ("display", "read", "data")
# The one lookup that goes up the list: a result finds its words by name, and loads them on use.
LATE_LOOKUP = "jaxcopas.report"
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
        for name in set(imports(path)) - {LATE_LOOKUP}:
            top, *rest = name.split(".")
            if top == "jaxcopas" and rest and rest[0] != "__version__":
                assert ORDER.index(rest[0]) >= ORDER.index(part), path
                assert part not in WITHOUT_JAX or rest[0] in WITHOUT_JAX, path
            assert top not in ("jaxopt", "optax") or part == "optimize", path
        assert part not in WITHOUT_JAX or "jax" not in {
            name.partition(".")[0] for name in imports(path, annotations=False)
        }, path


def test_no_modules_import_each_other_in_a_circle():
    """Not even for an annotation, or inside a function."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: paths.keys() & set(imports(path)) for name, path in paths.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_every_public_name_loads_and_estimate_stays_the_function():
    for name in jc.__all__:
        assert callable(getattr(jc, name)) or name in ("effects", "models", "plots", "sampling")


@pytest.mark.slow
def test_a_fit_loads_no_words_plots_or_tables_until_they_are_asked_for():
    code = (
        "import sys, jaxcopas as jc\n"
        "jc.fit(jc.load_example('egger2001'), model=jc.models.NoSelection()).confint()\n"
        "print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    loaded, unwanted = run.stdout.split(), ("jaxcopas.report.", "jaxcopas.averaging")
    assert "jaxcopas.fitting.result" in loaded
    assert not [name for name in loaded if name.startswith((*unwanted, "matplotlib", "pandas"))]


def test_every_name_that_a_result_looks_up_loads():
    assert all(callable(getattr(report, name)) for name in homes(LATE_LOOKUP))


def test_help_does_not_import_jax():
    code = (
        "import sys; from jaxcopas.cli import main\n"
        "for command in ([], *([name] for name in main.commands)):\n"
        "    main([*command, '--help'], standalone_mode=False)\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
