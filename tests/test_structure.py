"""Rules that hold for the whole package."""

import ast
from pathlib import Path

import rarejax

LAYERS = [
    {"core"},
    {"kernels", "proposals"},
    {"estimators"},
    {"runner"},
    {"auto"},
    {"reliability", "integrals", "coding", "quantum", "grids", "walks"},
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
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [getattr(node, "module", ""), *(alias.name for alias in node.names)]
                assert "rarejax" not in [name.split(".")[0] for name in names], path
            elif isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                crossings.add((parts[0], node.module.split(".")[0]))
    crossings = {(user, used) for user, used in crossings if user in rank and user != used}
    assert ("coding", "runner") in crossings
    assert [(user, used) for user, used in crossings if rank[user] <= rank[used]] == []
