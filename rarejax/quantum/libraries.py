"""The libraries that rarejax does not install by default."""

import importlib
from typing import Any

_OF_THE_EXTRA = ("stim", "sinter", "pymatching", "cloudpickle")


class NotInstalled(ImportError, ValueError):
    """Also a `ValueError`, so that the command reports it in one line."""


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = "'rarejax[quantum]'" if name in _OF_THE_EXTRA else name
        raise NotInstalled(
            f"This needs {name}, which cannot be imported ({error}). Run: pip install {package}"
        ) from error
