"""Which stored results measure the same thing, and which a later correction has outdated.

A run is known by its settings. A setting that came after the first release is named only where it
differs from what that release did, so that older runs keep their identity.
"""

import hashlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

_NO_PATTERNS = hashlib.sha256(b"[]").hexdigest()
_MAY_HAVE_ATOMS = ("bsc", "tabulated", "custom")


def search_settings(identity: Mapping[str, Any]) -> dict[str, Any]:
    """The digest of the user's patterns, and whether the search was off, unless as by default."""
    usual = {"patterns": _NO_PATTERNS, "search": True}
    return {name: identity[name] for name, x in usual.items() if identity.get(name, x) != x}


def corrections(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Fields that part new runs from those that release 0.2 got wrong with the same settings."""
    tied = settings.get("decoder") == "sum-product" and settings.get("channel") in _MAY_HAVE_ATOMS
    return {"exact_ties": True} if tied else {}


def warn_of_outdated(stored: Iterable[Mapping[str, Any] | None]) -> None:
    """Warn once of each reason why some of these settings of stored runs are not to be trusted."""
    reasons = set()
    for run in filter(None, stored):
        if str(run.get("decoder")).startswith("custom:") and "decoder_sha256" not in run:
            reasons.add(
                f"Stored runs know the decoder {run['decoder']!r} by its name alone, "
                "so it may have changed."
            )
        if corrections(run).keys() - run.keys():
            reasons.add(
                "Stored runs of sum-product on a discrete channel are from a release that could "
                "round ties towards the sent word, so their rates may be too low."
            )
    for reason in sorted(reasons):
        warnings.warn(
            f"{reason} They are kept, but new runs neither resume them nor pool with them.",
            stacklevel=2,
        )
