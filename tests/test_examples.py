"""The manual's examples run as written, and its links lead somewhere."""

import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from rarejax import Estimate, coding
from rarejax.cli import main
from tests.stats import assert_agrees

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


def test_the_readme_builds_a_c_decoder_and_finds_its_floor(tmp_path, monkeypatch, capsys):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    block = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    build, command = block.splitlines()
    for folder in ("rarejax", "experiments"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    subprocess.run(build.split(), check=True)
    assert main([*command.split()[1:], "--json"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(line["method"], line["status"]) for line in lines] == [("smc", "ok")] * 3
    counted = coding.error_rate(
        1,
        "tanner:155",
        decoder="./gallager_b.so",
        crossover=lines[0]["crossover"],
        method="direct",
        rel_error=0.05,
    )
    assert_agrees(
        counted.fer,
        math.log(lines[0]["fer"]),
        resolves=0.3,
        reference_error=lines[0]["fer_rel_error"],
    )
    assert lines[0]["fer"] > 10 * lines[1]["fer"] > 100 * lines[2]["fer"] > 0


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
