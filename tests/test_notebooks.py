"""The notebooks run at a small size. Each asserts its own answers."""

from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def kinds_of_output(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", [output.output_type])}


def cells(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    """It runs in this process, and so shares the programs that other tests have compiled."""
    assert any("assert " in cell for cell in cells(path))
    saved = kinds_of_output(nbformat.read(path, 4))
    assert {"image/png", "stream"} <= saved, "Save it with its outputs."
    monkeypatch.setenv("RAREJAX_SMALL", "1")
    plt.close("all")
    names = {"__name__": "__main__"}
    for cell in cells(path):
        exec(cell, names)
    assert plt.get_fignums()
    plt.close("all")


def test_a_jupyter_kernel_shows_a_result_and_its_picture(monkeypatch):
    source = """from rarejax import coding, plots
result = coding.error_rate(0, "spc:2", sigma=1, decoder="map", method="direct", progress=True)
plots.error_rates([result])
result.fer"""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    assert {"image/png", "text/plain"} <= kinds_of_output(nbclient.execute(notebook, timeout=300))
