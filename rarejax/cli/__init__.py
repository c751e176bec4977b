"""The `rarejax` command: flags in, tables and JSON out."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from .flags import UsageError, parser

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At Python's own 700, a tenth of a short run goes to them.


def _run(args: argparse.Namespace) -> int:
    # These import JAX, which `--help` should not wait for.
    from ..core.callbacks import original_errors
    from ..runner.devices import use_all_cores
    from .cluster import leaving_on_errors
    from .compilation_cache import forget_compilations, keep_compilations

    use_all_cores()
    if getattr(args, "coordinator", None) is None:
        keep_compilations()
    else:
        forget_compilations()
    try:
        with leaving_on_errors(), original_errors():
            return args.run(args)
    except Exception as error:
        if not hasattr(error, "from_decoder"):
            raise
        words = [f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        raise ValueError(". ".join(words)) from error


def _prepare_console() -> None:
    """A file's name may have letters that the console's encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_: f"rarejax: warning: {message}\n"  # type: ignore[assignment]


@contextlib.contextmanager
def _terminating_gently() -> Iterator[None]:
    """SIGTERM, which a scheduler sends before it kills, acts as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """JAX makes millions of objects that live to the end, and each collection visits them again."""
    previous = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Python would collect several more times as it exits.
    try:
        yield
    finally:
        gc.set_threshold(*previous)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 on bad input or a lost process or decoder, and 130 after Ctrl-C."""
    _prepare_console()
    try:
        with _terminating_gently(), _collecting_seldom():
            return _run(parser().parse_args(argv))
    except (UsageError, ValueError) as error:
        print("rarejax:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"rarejax: {error.filename or 'output'}: {error.strerror}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rarejax: interrupted", file=sys.stderr)
        return 130
