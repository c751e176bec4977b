"""A program written against a release keeps working. tests/stored lists what each one offered."""

import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import rarejax
from rarejax import coding
from rarejax.cli.flags import parser
from rarejax.core.status import Objection
from tests import released_program
from tests.members import members

pytestmark = pytest.mark.hasty

ROOT = Path(__file__).parents[1]
RELEASES = sorted((ROOT / "tests" / "stored").glob("release_*[0-9].json"))
PACKAGES = ["rarejax", *(f"rarejax.{name}" for name in rarejax._PACKAGES)]


def exported():
    modules = [importlib.import_module(package) for package in PACKAGES]
    return [f"{module.__name__}:{name}" for module in modules for name in module.__all__]


def parameters(name):
    """Each one's name, after `*` if it must be a keyword, and before `=` if it has a default."""
    thing = pkgutil.resolve_name(name)
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return [
        "*" * (p.kind >= p.KEYWORD_ONLY)
        + p.name
        + "=" * (p.default is not p.empty or p.kind == p.VAR_KEYWORD)
        for p in found.values()
        if p.name != "self"
    ]


def flags():
    commands = parser()._subparsers._group_actions[0].choices
    return {f"{name} {flag}" for name, c in commands.items() for flag in c._option_string_actions}


def fields():
    return set(coding.error_rate(0, "spc:3", sigma=1, iterations=1, method="direct").to_dict())


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_what_was_released_is_still_there(path):
    release = json.loads(path.read_text())
    assert set(release["calls"]) <= set(exported())
    for name, line in release["calls"].items():
        old, new = line.split(), parameters(name)
        positional = [word.rstrip("=") for word in old if not word.startswith("*")]
        assert [word.rstrip("=") for word in new[: len(positional)]] == positional, name
        assert {word.strip("*=") for word in old} <= {word.strip("*=") for word in new}, name
        assert all(word.endswith("=") or word in old for word in new), name
    assert set(release["flags"]) <= flags()
    assert set(release["fields"]) <= fields()
    assert release["statuses"].items() <= {item.label: item.value for item in Objection}.items()


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_classes_keep_their_methods_and_attributes(path):
    release = json.loads(path.with_stem(f"{path.stem}_members").read_text())
    for name, line in release.items():
        assert set(line.split()) - set(members(pkgutil.resolve_name(name))) == set(), name


@pytest.mark.parametrize("part", released_program.PARTS, ids=lambda part: part.__name__)
def test_a_users_program_still_runs(part, tmp_path):
    part(tmp_path)


def test_that_program_uses_every_exported_name():
    used = set(re.findall(r"(\w+)\.(\w+)", inspect.getsource(released_program)))
    names = [name.split(".")[-1].split(":") for name in exported()]
    assert [name for name in names if tuple(name) not in used] == []


def test_every_exported_name_is_in_the_manual():
    words = set(re.findall(r"\w+", " ".join(p.read_text("utf-8") for p in ROOT.glob("docs/*.md"))))
    assert [name for name in exported() if name.split(":")[1] not in words] == []
