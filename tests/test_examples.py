"""The manual's examples run as written and give the values that it states.

`print(x)  # Exactly V` states that x estimates V, and `# Prints TEXT` what appears. A fresh run
must also agree with the estimates in the output that a page shows. Each check has a false-alarm
rate of 1e-4. docs/examples.py runs the shell examples too, which takes longer.
"""

import math
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest

from docs.examples import EXAMPLE, PAGES, ROOT, link_checkout
from rarejax import Estimate, coding
from rarejax.cli import main
from rarejax.cli.flags import parser
from tests.stats import assert_agrees

ESTIMATE = re.compile(r"Estimate\(([\d.e+-]+) ± ([\d.e+-]+) %")
TABLE_ROW = re.compile(r"^ +[\d.e-]+ +(?:[\d.]+ +)?(\d\.\d+e-\d+) +([\d.]+) %.* ok$", re.MULTILINE)


def examples(page, language):
    return [x for x in EXAMPLE.finditer(page.read_text("utf-8")) if x["language"] == language]


def assert_as_stated(value, comment):
    if stated := re.match(r"Exactly (-?[\d.e+-]*\d)", comment):
        exact = float(stated[1])
        if isinstance(value, Estimate):
            assert_agrees(value, math.log(exact), resolves=0.3, reference_error=2e-4)
            assert value.status == "ok"
        elif isinstance(value, str):
            mean, error = map(float, value.split(" ± "))
            assert abs(mean - exact) < 4 * error < 0.3 * abs(exact)
        else:
            assert value == pytest.approx(exact, rel=1e-3)


def assert_like(printed, shown, pattern):
    for pair in zip(pattern.findall(printed), pattern.findall(shown), strict=True):
        (new, new_error), (old, old_error) = (map(float, each) for each in pair)
        assert abs(math.log(new / old)) <= 4 * math.hypot(new_error, old_error) / 100 + 1e-3, pair


@pytest.mark.parametrize("page", [x for x in PAGES if examples(x, "python")], ids=lambda x: x.stem)
def test_the_python_of_a_page(page):
    names, checked = {}, 0
    for example in examples(page, "python"):
        code, printed = example["code"], []

        def record(*values, sep=" ", code=code, printed=printed):
            comment = code.splitlines()[sys._getframe(1).f_lineno - 1].partition("  # ")[2]
            printed.append(sep.join(map(str, values)))
            assert_as_stated(values[0], comment)
            assert not comment.startswith("Prints ") or comment == f"Prints {printed[-1]}"

        names["print"] = record
        exec(code, names)
        if example["shown"] is not None:
            assert_like("\n".join(printed), example["shown"], ESTIMATE)
        checked += len(re.findall(r"# Exactly|# Prints|^assert ", code, re.MULTILINE))
        checked += len(ESTIMATE.findall(example["shown"] or ""))
    assert checked, "State a value that this test can check."


def test_a_c_decoder_has_the_floor_that_the_manual_shows(tmp_path, monkeypatch, capsys):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    example = examples(ROOT / "docs" / "own-decoder.md", "sh")[0]
    _, build, command = example["code"].splitlines()
    link_checkout(tmp_path)
    monkeypatch.chdir(tmp_path)
    subprocess.run(shlex.split(build.replace("$INCLUDE", "rarejax/include")), check=True)
    assert main(command.partition("|")[0].split()[1:]) == 0
    assert_like(capsys.readouterr().out, example["shown"], TABLE_ROW)
    rate, error = map(float, TABLE_ROW.findall(example["shown"])[0])
    decoder = {"decoder": "./gallager_b.so", "decoder_options": "iterations=20"}
    count = coding.error_rate(
        1, "tanner:155", crossover=0.02, method="direct", rel_error=0.04, **decoder
    )
    assert_agrees(
        count.fer, math.log(float(rate)), resolves=0.3, reference_error=float(error) / 100
    )


def test_the_readme_shows_the_floor_that_an_independent_decoder_gives():
    """tests/auto/test_floors.py runs that point."""
    shown = examples(ROOT / "README.md", "sh")[0]["shown"]
    assert_like("    7.00  0.4915  2.777e-09   5.1 % ok", shown, TABLE_ROW)


def commands(page):
    """The words of each command in a shell block, and of each experiment that the text names."""
    text = page.read_text("utf-8").replace("\\\n", " ")
    blocks = "".join(re.findall(r"```sh(?:ell)?\n(.*?)```", text, re.DOTALL))
    for name, value in re.findall(r'^(\w+)="(.*)"$', blocks, re.MULTILINE):
        blocks = re.sub(rf"\${name}\b", value, blocks)
    lines = re.findall(r"(?:^|bin/)(rarejax [^|>&#\n]*)", blocks, re.MULTILINE)
    return map(shlex.split, lines + re.findall(r"python (experiments/[^`#\n]*)", text))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_the_commands_of_a_page_have_flags_that_exist(page, monkeypatch):
    class Parsed(Exception):
        pass

    def start(flags):
        raise Parsed(flags.parse_args())

    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr("common.start", start)
    for words in commands(page):
        if words[0] == "rarejax":
            assert parser().parse_args(words[1:]).run
            continue
        monkeypatch.setattr(sys, "argv", words)
        with pytest.raises(Parsed):
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")


def test_links_lead_to_pages_and_headings():
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}

    broken = []
    for page in PAGES:
        text = re.sub(r"```.*?```|`[^`]*`", "x", page.read_text("utf-8"), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []
