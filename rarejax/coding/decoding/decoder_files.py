"""A decoder that is named by its file: `./model.so` or `model.py:name`."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...runner.host_functions import InProcesses
from ..codes.code import Code
from .custom import CustomDecoder, blaming
from .file_instances import Library, Script

_SCRIPT = re.compile(r"(.+\.py)(?::(.*))?", re.DOTALL)


def names_a_file(decoder: Any) -> bool:
    return isinstance(decoder, str) and ("." in decoder or "/" in decoder)


def load_decoder(code: Code, text: str, options: str) -> CustomDecoder:
    """The file is read once, so that a rebuild does not change a decoder that is running."""
    script = _SCRIPT.fullmatch(text)
    file, function = script.groups() if script else (text, None)
    if script and not function:
        raise ValueError(f"Name the decoder's function too, as in {file}:decode.")
    if not isinstance(options, str):
        raise ValueError(f"`decoder_options` is {options!r}. It must be text.")
    path = Path(file).expanduser().absolute()
    if not path.is_file():
        raise ValueError(
            f"The decoder's file {file} {'is a folder' if path.is_dir() else 'does not exist'}."
        )
    if path.suffix in (".c", ".cc", ".cpp"):
        raise ValueError(f"Build the decoder first: cc -O2 -shared -fPIC {file} -o {path.stem}.so")
    name, given = path.name, (path, path.read_bytes(), options)
    factory: Callable[[], Any]
    if function:
        name, factory = f"{name}:{function}", functools.partial(Script, *given, function)
    else:
        factory = functools.partial(
            Library, *given, code.n, code.matrix.indptr, code.matrix.indices
        )
    with blaming(name):
        instances = InProcesses(factory, f"decoder {name}")
    return CustomDecoder(code, instances, on_host=True, iterations=None, name=name)
