"""The manual's examples run as written, and its links lead somewhere."""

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


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page):
    run(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def test_links_lead_to_pages_and_headings():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}

    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = re.sub(r"```.*?```|`[^`]*`", "x", page.read_text("utf-8"), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []
