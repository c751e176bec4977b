"""The examples in docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.hasty

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "rarejax").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name):
    module = importlib.import_module(name)
    results = doctest.testmod(module, verbose=False, optionflags=doctest.ELLIPSIS)
    source = Path(module.__file__).read_text("utf-8")
    written = source.count(">>> ") - source.count("+SKIP")
    assert (results.failed, results.attempted) == (0, written)  # A wrapper can hide an example.
