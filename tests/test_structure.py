"""Rules that hold for the whole package."""

import ast
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import pytest

import rarejax
from rarejax import coding, estimators
from rarejax.core import Ladder, NoiseScaling, ScoreLevels
from rarejax.kernels import CrankNicolson
from rarejax.proposals import Mixture, tune

LAYERS = [
    {"core"},
    {"kernels", "proposals"},
    {"estimators"},
    {"runner"},
    {"coding", "grids", "walks"},
    {"plots"},
    {"cli"},
]


def test_imports_point_one_way():
    root, rank = (
        Path(rarejax.__file__).parent,
        {n: i for i, names in enumerate(LAYERS) for n in names},
    )
    crossings = set()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                crossings.add((parts[0], node.module.split(".")[0]))
    crossings = {(user, used) for user, used in crossings if user in rank and user != used}
    assert ("coding", "runner") in crossings
    assert [(user, used) for user, used in crossings if rank[user] <= rank[used]] == []


CODE = coding.load_code("hamming:15")
KERNEL = CrankNicolson(0.5)


def failure(**options):
    return coding.DecodingFailure(CODE, coding.BeliefPropagation(CODE, **options), coding.AWGN(0.5))


def mixture():
    return Mixture(15, np.arange(600)[:, None] % 15, -1.0)


PROGRAMS = {
    "flooding": lambda key: estimators.direct(key, failure(), 256),
    "layered": lambda key: estimators.direct(
        key, failure(rule="min-sum", bits=(5, 5), schedule="layered"), 256
    ),
    "lis": lambda key: estimators.linked_importance(
        key, NoiseScaling(failure()), KERNEL, Ladder([0, 0.5, 1])
    ),
    "splitting": lambda key: estimators.adaptive_splitting(key, ScoreLevels(failure()), KERNEL),
    "importance": lambda key: estimators.importance(key, failure(), mixture(), 256),
    "tuning": lambda key: tune(key, failure(), mixture())[1],
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_lower_for_accelerators_without_float64(name):
    program = jax.jit(lambda key: jax.tree.leaves(eqx.filter(PROGRAMS[name](key), eqx.is_array)))
    exported = jax.export.export(program, platforms=("cuda", "tpu"))(jr.key(0))
    assert not re.search(r"\bf64\b|xf64", exported.mlir_module())
