"""What a class offers to its users."""

import ast
import inspect


def members(kind):
    """Its public methods, properties and fields, and what its methods set on `self`."""
    names = set(dir(kind))
    for base in kind.__mro__:
        if base.__module__.startswith("rarejax."):
            names |= set(inspect.get_annotations(base))
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                    names |= {node.attr} if isinstance(node.ctx, ast.Store) else set()
    return sorted(name for name in names if not name.startswith("_"))
