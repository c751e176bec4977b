"""The notebooks and the manual's examples run as written."""

import json
import re
from pathlib import Path

import pytest

from rarejax import Estimate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def run(blocks):
    """Every estimate that the blocks leave behind must be sound."""
    assert blocks
    names = {}
    for block in blocks:
        exec(block, names)
    assert all(value.status == "ok" for value in names.values() if isinstance(value, Estimate))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    run(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"])


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page):
    run(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
