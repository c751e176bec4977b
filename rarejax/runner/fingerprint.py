"""A digest of what a Python callable is made of, to tell stored results apart."""

import array
import ast
import collections
import contextlib
import ctypes
import dis
import functools
import hashlib
import linecache
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import jax
import numpy as np

_DEEPEST = 40  # References followed in a row; far less than Python's limit on recursion.
_PLAIN = (type(None), bool, int, float, complex, str, bytes, bytearray, range, slice, np.dtype)
_OURS = {"rarejax", "jax", "jaxlib", "equinox", "numpy", "scipy", *sys.stdlib_module_names}
_DEFINITIONS = (ast.FunctionDef, ast.Lambda)


def fingerprint(thing: Any) -> str:
    """The SHA-256 of a callable's code, and of the values and functions that the code names.

    It is the same in any process and folder. Functions and classes of installed packages count by
    their names, unless the callable itself is from that package. A file that the code reads, or an
    extension's hidden state, is not seen.
    """
    root = thing.func if isinstance(thing, functools.partial) else thing
    return _Walk(_package(getattr(root, "__module__", None))).digest(thing, 0)


def _package(module: Any) -> str:
    return str(module).split(".")[0]


@functools.cache
def _is_installed(top: str) -> bool:
    if top in _OURS:
        return True
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    folders = (sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages())
    return top != "__main__" and file.startswith(folders)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _source(code: types.CodeType) -> str | None:
    """The code without its comments and layout, if its file still holds what is running."""
    text = "".join(linecache.getlines(code.co_filename))
    with contextlib.suppress(SyntaxError, ValueError):
        if code in _nested(compile(text, code.co_filename, "exec", dont_inherit=True)):
            (node,) = (
                node
                for node in ast.walk(ast.parse(text))
                if isinstance(node, _DEFINITIONS)
                and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
            )
            return ast.unparse(node)
    return None


def _named(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a function reads, and what it may read of the user's own modules."""
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    names = {name for code in _nested(function.__code__) for name in code.co_names}
    for name, value in list(found.items()):
        if isinstance(value, types.ModuleType) and not _is_installed(_package(value.__name__)):
            found |= {f"{name}.{x}": vars(value)[x] for x in names & vars(value).keys()}
    return found


def _file(path: Any) -> bytes:
    return Path(path).read_bytes() if path and Path(path).is_file() else b""


class _Walk:
    def __init__(self, package: str) -> None:
        self._own = None if package in _OURS else package
        self._seen: dict[int, tuple[Any, str]] = {}  # Holds each object, so its id is not reused.

    def _by_name(self, module: Any) -> bool:
        return _package(module) != self._own and _is_installed(_package(module))

    def digest(self, thing: Any, depth: int) -> str:
        if isinstance(thing, _PLAIN):
            text = hex(thing) if isinstance(thing, int) else thing
            data = thing if isinstance(thing, bytes) else repr(text).encode()
            return hashlib.sha256(type(thing).__name__.encode() + data).hexdigest()
        if id(thing) not in self._seen and depth < _DEEPEST:
            self._seen[id(thing)] = thing, "cycle"
            try:
                inside = self._parts(thing)
            except Exception:  # A proxy, say, may refuse to be looked at.
                inside = [type(thing)]
            parts = [self.digest(part, depth + 1) for part in inside]
            parts = sorted(parts) if isinstance(thing, set | frozenset) else parts
            self._seen[id(thing)] = thing, hashlib.sha256(" ".join(parts).encode()).hexdigest()
        return self._seen.get(id(thing), (None, "deep"))[1]

    def _parts(self, thing: Any) -> list[Any]:
        if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
            return [jax.random.key_data(thing)]
        if isinstance(thing, np.ndarray | np.generic | jax.Array):
            values = np.asarray(thing)
            data = values.tolist() if values.dtype.hasobject else values.tobytes()
            return [values.dtype.str, values.shape, data]
        if isinstance(thing, list | tuple | set | frozenset | collections.deque | array.array):
            return list(thing)
        if isinstance(thing, PurePath):
            return [str(thing)]
        if isinstance(thing, dict):
            return sorted(thing.items(), key=lambda item: self.digest(item[0], 0))
        if isinstance(thing, types.ModuleType):
            return [thing.__name__]
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, ctypes.CDLL):
            return [_file(thing._name)]
        if isinstance(thing, ctypes._CFuncPtr):  # type: ignore[attr-defined]
            return [getattr(thing, "__name__", ""), thing._objects]
        if isinstance(thing, type):
            if self._by_name(thing.__module__):
                return [thing.__qualname__]
            written = {k: v for k, v in vars(thing).items() if k[:2] != "__" or k == "__call__"}
            return [written, thing.__bases__]
        if hasattr(thing, "__wrapped__"):  # As by `jax.jit` or `classmethod`.
            return [thing.__wrapped__]
        if isinstance(thing, types.BuiltinFunctionType | np.ufunc):
            module = getattr(thing, "__module__", None) or "builtins"
            file = None if self._by_name(module) else getattr(sys.modules[module], "__file__", None)
            return [thing.__name__, _file(file)]
        if _package(type(thing).__module__) in ("logging", "threading", "_io"):
            return []  # They hold the state of the process.
        slots = [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]
        state = {name: getattr(thing, name, None) for name in slots if name[:2] != "__"}
        return [type(thing), state | dict(getattr(thing, "__dict__", {}))]

    def _function(self, function: types.FunctionType) -> list[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is empty.
                cells.append(cell.cell_contents)
        if self._by_name(function.__globals__.get("__name__")):
            return [function.__qualname__, cells]
        code = _source(function.__code__) or function.__code__
        return [code, function.__defaults__, function.__kwdefaults__, cells, _named(function)]
