"""One instance of a decoder from a user's C library or Python file.

These run in a child process. The module has no relative import, so the child starts without JAX.
"""

import ctypes
import hashlib
import importlib.util
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

HEADER = Path(__file__).parents[2] / "include" / "rarejax_decoder.h"

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int32
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "rarejax_open": (_POINTER, [_INT, _INT, _POINTER, _POINTER, ctypes.c_char_p]),
    "rarejax_decode": (ctypes.c_int, [_POINTER, ctypes.c_int64, _POINTER, _POINTER, _POINTER]),
    "rarejax_close": (None, [_POINTER]),
}


def _private_copy(path: Path, contents: bytes) -> ctypes.CDLL:
    """A library that no rebuild can touch.

    The copy goes beside the original if need be: the temporary folder may forbid running code, and
    a library may look for others in its own folder.
    """
    reasons = []
    for folder in (None, path.parent):
        try:
            with tempfile.NamedTemporaryFile(prefix=".", suffix=path.suffix, dir=folder) as copy:
                copy.write(contents)
                copy.flush()
                try:
                    return ctypes.CDLL(copy.name)
                except OSError as error:
                    reasons.append(str(error).replace(f"{copy.name}: ", ""))
        except OSError as error:
            reasons.append(str(error))
    raise ValueError(
        f"Cannot load the decoder {path.name}: {reasons[0]}. It must be a shared library for this "
        "machine, as `cc -shared -fPIC` builds."
    )


class Library:
    """A decoder with the C interface of `HEADER`."""

    def __init__(
        self, path: Path, contents: bytes, options: str, n: int, start: np.ndarray, bit: np.ndarray
    ):
        self._name, self._library = path.name, _private_copy(path, contents)
        self.identity = hashlib.sha256(contents).hexdigest()
        for symbol, (result, arguments) in _SIGNATURES.items():
            if (function := getattr(self._library, symbol, None)) is None:
                raise ValueError(
                    f"The decoder {path.name} does not export `{symbol}`. Define it as {HEADER} "
                    'declares it: not static, and in C++ as extern "C".'
                )
            function.restype, function.argtypes = result, arguments
        self._kept = start, bit, text = (
            start.astype(np.int32),
            bit.astype(np.int32),
            options.encode(),
        )
        m = len(start) - 1
        self._state = self._library.rarejax_open(n, m, start.ctypes.data, bit.ctypes.data, text)
        if not self._state:
            raise ValueError(
                f"The decoder {path.name} refused the code, of {n} bits and {m} checks"
                f"{f', or the options {options!r}' * bool(options)}: `rarejax_open` returned NULL."
            )
        self._posterior = np.zeros((0, n), np.float32)

    def __call__(self, llr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(llr) > len(self._posterior):
            self._posterior = np.empty_like(llr)
        posterior, iterations = self._posterior[: len(llr)], np.ones(len(llr), np.int32)
        posterior.fill(np.nan)  # A value that is never written must not pass for a decision.
        pointers = (array.ctypes.data for array in (llr, posterior, iterations))
        if status := self._library.rarejax_decode(self._state, len(llr), *pointers):
            raise ValueError(
                f"The decoder {self._name} stopped the run: `rarejax_decode` returned {status}."
            )
        return posterior, iterations

    def close(self) -> None:
        self._library.rarejax_close(self._state)


class Script:
    """A function of a batch in a Python file. It may import the modules in its own folder."""

    def __init__(self, path: Path, contents: bytes, options: str, name: str):
        sys.path.insert(0, str(path.parent))
        before = set(sys.modules)
        spec: Any = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(path.stem, module)
        exec(compile(contents, path, "exec"), vars(module))
        self._function: Any = getattr(module, name, None)
        if not callable(self._function):
            raise ValueError(f"The decoder {path.name} defines no function `{name}`.")
        self._options = {"options": options} if options else {}
        sha = hashlib.sha256(contents)
        for imported in sorted(set(sys.modules) - before - {path.stem}):
            file = Path(getattr(sys.modules[imported], "__file__", None) or "")
            top = path.parent / imported.split(".")[0]
            if file.is_file() and (file.parent == path.parent or file.is_relative_to(top)):
                sha.update(file.read_bytes())
        self.identity = sha.hexdigest()

    def __call__(self, llr: np.ndarray) -> Any:
        result = self._function(llr.copy(), **self._options)
        return tuple(map(np.asarray, result)) if isinstance(result, tuple) else np.asarray(result)
