"""Run the manual's examples as written, and with --write put what they print into the pages.

An example is a block marked `sh` or `python`. A block marked `text` right after it is its output.
Each page runs in an empty folder that has links to the checkout's folders and to this environment.
Blocks marked `shell` install software or take many minutes, and are not run.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(
    r"(?P<block>```(?P<language>sh|python)\n(?P<code>.*?)```\n)(\n```text\n(?P<shown>.*?)```\n)?",
    re.DOTALL,
)


def link_checkout(folder: Path) -> None:
    for name in ("rarejax", "experiments", "docs"):
        (folder / name).symlink_to(ROOT / name)
    (folder / ".venv").symlink_to(sys.prefix)


def with_outputs(page: str) -> str:
    names: dict = {}
    variables: list[str] = []
    environment = os.environ | {"PATH": f"{sys.prefix}/bin{os.pathsep}{os.environ['PATH']}"}

    def run(example: re.Match) -> str:
        code = example["code"]
        print(code, flush=True)
        if example["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(code, names)
            printed = stream.getvalue()
        else:
            script = "\n".join([*variables, code])
            variables.extend(re.findall(r"^\w+=.*", code, re.MULTILINE))
            printed = subprocess.check_output(["bash", "-ec", script], env=environment, text=True)
        print(printed, flush=True)
        shown = "" if example["shown"] is None else f"\n```text\n{printed}```\n"
        return example["block"] + shown

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        link_checkout(Path(folder))
        return EXAMPLE.sub(run, page)


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("pages", nargs="*", type=Path, default=PAGES)
    flags.add_argument("--write", action="store_true")
    args = flags.parse_args()
    os.environ["MPLBACKEND"] = "Agg"
    for path in args.pages:
        page = with_outputs(path.read_text("utf-8"))
        if args.write:
            path.write_text(page, "utf-8")
