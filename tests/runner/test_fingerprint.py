import ctypes
import functools
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest

from rarejax.runner.fingerprint import fingerprint
from tests.c_decoders import built

MODEL = """
import functools, jax, numpy as np
TABLE, NAMES = np.arange(3.0), {"a", "b", "c", "d"}
def helper(x, gain=2):
    return gain * np.tanh(x) if x.ndim else helper(x[None])
class Stage:
    limit = 7
    def __init__(self, offset):
        self.offset = offset
    def __call__(self, x):
        return self.clipped(x - self.offset)
    def clipped(self, x):
        return x.clip(max=self.limit)
def make(scale):
    stage, twice = Stage(0.5), jax.jit(functools.partial(lambda a, x: a * x, 11))
    return lambda x: scale * twice(stage(helper(x))) + TABLE[len(NAMES) - 4]
model = make(0.75)
"""
EDITS = [
    "3.0>4.0",
    "gain=2>gain=3",
    "tanh>sinh",
    "7>8",
    "0.5>0.6",
    "max=>min=",
    "0.75>0.8",
    "11>12",
    "a_*_x>a_+_x",
]


def of(text, path):
    path.write_text(text)
    return fingerprint(runpy.run_path(str(path))["model"])


def test_every_edit_shows_but_comments_and_places_do_not(tmp_path):
    texts = [MODEL.replace(*edit.replace("_", " ").split(">")) for edit in EDITS]
    digests = [of(text, tmp_path / f"{i}.py") for i, text in enumerate([MODEL, *texts])]
    assert len(set(digests)) == len(digests)
    assert of("# A remark.\n" + MODEL, tmp_path / "moved.py") == digests[0]


def test_it_is_the_same_in_another_process(tmp_path):
    here, path = of(MODEL, tmp_path / "model.py"), str(tmp_path / "model.py")
    program = (
        "import runpy; from rarejax.runner.fingerprint import fingerprint;"
        f"print(fingerprint(runpy.run_path({path!r})['model']))"
    )
    env = {**os.environ, "PYTHONHASHSEED": "5"}
    assert subprocess.check_output([sys.executable, "-c", program], env=env).split() == [
        here.encode()
    ]


def test_the_running_code_counts_and_not_its_edited_file(tmp_path):
    (path := tmp_path / "model.py").write_text(MODEL)
    old = runpy.run_path(str(path))["model"]
    assert of(MODEL.replace("scale * twice", "scale + twice"), path) != fingerprint(old)


@pytest.mark.parametrize("held", [lambda library: library, lambda library: library.f])
def test_a_ctypes_library_counts_by_its_contents(tmp_path, held):
    digests = []
    for name, value in zip("abc", (1, 1, 2), strict=True):
        (folder := tmp_path / name).mkdir()
        (folder / "f.c").write_text(f"int f(void) {{ return {value}; }}")
        library = held(ctypes.CDLL(built(folder / "f.c", folder)))
        digests.append(fingerprint(functools.partial(np.add, library)))
    assert digests[0] == digests[1] != digests[2]
