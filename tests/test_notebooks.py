import re

import nbformat
import pytest
from nbclient import NotebookClient
from support import HERE


def notebooks():
    for path in sorted(HERE.parent.glob("notebooks/*.ipynb")):
        marks = [pytest.mark.longest] if "gradients" in path.stem else []
        yield pytest.param(path, id=path.stem, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("path", list(notebooks()))
def test_notebook_runs_cleanly_and_shows_its_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "store it with its outputs"
    assert not re.search(r"[ '\"]/(tmp|home|root|work|Users)/", path.read_text(encoding="utf-8"))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        said = [output.text for output in outputs if output.get("name") == "stderr"]
        assert all(re.fullmatch(r"jaxcopas: Compiling .*\n", text) for text in said), said
        if outputs and "jc.plots." in cell.source:
            assert "image/png" in outputs[-1].data
