"""Build C decoders for tests."""

import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

from rarejax.coding.decoding.file_instances import HEADER

EXAMPLES = Path(__file__).parents[1] / "experiments" / "decoders"


def built(source, folder, *flags):
    """The library of a C file, or of the example with this name."""
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    source = source if isinstance(source, Path) else EXAMPLES / f"{source}.c"
    library = str(folder / f"{source.stem}.so")
    command = ["cc", "-O2", "-shared", "-fPIC", "-I", HEADER.parent, *flags, source, "-o", library]
    subprocess.run(command, check=True)
    return library


def bch_code(n, t):
    return runpy.run_path(str(EXAMPLES / "bch_matrix.py"))["bch_code"](n, t)
