"""The notebooks run in a Jupyter kernel, at a small size. Each asserts its own answers."""

from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def kinds_of_output(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", [output.output_type])}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert any("assert " in cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert {"image/png", "stream"} <= kinds_of_output(notebook), "Save it with its outputs."
    monkeypatch.setenv("RAREJAX_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, timeout=900)
    assert "image/png" in kinds_of_output(notebook)
