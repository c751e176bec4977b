"""The settings of `error_rates`, checked, with the choices that follow from them."""

import dataclasses
import hashlib
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from .. import __version__
from ..core.keys import as_key
from ..runner import hosts
from ..runner.budget import Budget
from .asymmetry import is_symmetric
from .channels.operating_point import OperatingPoint, Sweep
from .codes.code import Code
from .codes.patterns import Pattern, checked_sets
from .decoding.receiver import Receiver
from .failure import DecodingFailure
from .files.load import POLAR_OPTIONS, load_code
from .methods.lis import LinkedOptions
from .results.identity import corrections, search_settings

METHODS = ("auto", "direct", "smc", "lis", "splitting", "mixture", "sphere")
_TUNINGS = ("closed-form", "gradient")
_DEFAULT_TUNING = {"auto": None, "mixture": "gradient", "sphere": "gradient"}
_DEFAULT_SECONDS = 3600.0
_ASYMMETRIC = "the decoder does not treat all codewords alike"


class Limits(NamedTuple):
    """The first arguments of a point's `Budget`."""

    rel_error: float
    max_frames: int | None
    max_seconds: float | None
    progress: bool | None

    def checked(self) -> "Limits":
        endless = self.max_frames is None and self.max_seconds is None and self.rel_error > 0
        limits = self._replace(max_seconds=_DEFAULT_SECONDS) if endless else self
        Budget(*limits)
        return limits


@dataclasses.dataclass(frozen=True)
class Method:
    """A method by name, with the settings that belong to one method or another."""

    name: str
    lis: LinkedOptions | None
    patterns: Sequence[Pattern | Sequence[int]] | None
    search: bool
    tune: str | None

    def __post_init__(self) -> None:
        name, tune = self.name, self.tune
        if name not in METHODS:
            raise ValueError(f"The method is {name!r}. Choose from {', '.join(METHODS)}.")
        if self.lis is not None and name != "lis":
            raise ValueError(f"η, ω and chain lengths belong to the method lis, not {name}.")
        if (self.patterns is not None or not self.search) and name not in ("auto", "mixture"):
            raise ValueError(f"Patterns belong to the methods auto and mixture, not {name}.")
        if tune is not None and tune not in _TUNINGS:
            raise ValueError(f"`tune` is {tune!r}. Choose from {', '.join(_TUNINGS)}.")
        if tune is not None and name not in _DEFAULT_TUNING:
            raise ValueError(f"`tune` belongs to the methods auto, mixture and sphere, not {name}.")

    @property
    def gradient(self) -> bool | None:
        """Whether to take gradient steps. None leaves it to `auto`."""
        tune = self.tune or _DEFAULT_TUNING.get(self.name)
        return None if tune is None else tune == "gradient"

    @property
    def needs_mixture(self) -> bool:
        shaped = bool(self.patterns is not None and len(self.patterns)) or not self.search
        return self.name in ("mixture", "sphere") or shaped or self.tune is not None

    def describe(self) -> dict[str, Any]:
        usual = self.tune in (None, _DEFAULT_TUNING.get(self.name))
        return {"requested_method": self.name, **({} if usual else {"tune": self.tune})}


class Request:
    """All that a sweep needs.

    Attributes:
        chosen: The method that runs, which `auto` may have chosen.
        reasons: For the choices that the user did not make. They go into each result.
    """

    def __init__(self, key: Any, code: Any, method: Method, limits: Limits, settings: dict):
        levels = Sweep.taken_from(settings)
        send, real_symbols = settings.pop("send", None), bool(settings.pop("real_symbols", False))
        if real_symbols and method.needs_mixture:
            raise ValueError(
                "A mixture shifts the noise of single bits, and real symbols have none. "
                "Use the method auto with no patterns or tuning, or direct, smc, lis or splitting."
            )
        self.method, self.limits = method, limits.checked()
        self._seed = int(key) if isinstance(key, int | np.integer) else None
        self.key: Key[Array, ""] = as_key(key)
        options = {name: settings.pop(name) for name in POLAR_OPTIONS if name in settings}
        self.code: Code = load_code(code, **options)
        if self.code.k == 0:
            raise ValueError("The code has no information bits: its checks have full rank.")
        self.points = levels.points(self.code)
        self.receiver = Receiver(**settings).for_code(self.code)
        self.sets = checked_sets(self.code, method.patterns or ())
        self.events, self.reasons = failures_at(
            self.code, self.receiver, self.points, send, real_symbols
        )
        self._sent = {"send": "random"} if any(e.encoder for e in self.events) else {}
        self._sent |= {"real_symbols": True} if real_symbols else {}  # type: ignore[dict-item]
        self.chosen, hard = method.name, any(e.decoder.traits().hard_outputs for e in self.events)
        if method.name == "auto" and not method.needs_mixture and (real_symbols or hard):
            self.chosen = "smc"
            self.reasons["method_reason"] = (
                "real symbols have no noise of single bits for a mixture to shift"
                if real_symbols
                else "the decoder's hard outputs give no score"
            )
        identities = [self.identity(point.fields) for point in self.points]
        hosts.require_same([identities, self.limits[:3], __version__])

    def _defining(self, level: dict[str, Any]) -> dict[str, Any]:
        code, decoder = self.code, self.receiver.describe()
        return {
            **level,
            "n": code.n,
            "k": code.k,
            "rate": code.rate,
            "matrix_sha256": code.digest,
            **decoder,
            **self._sent,
            **corrections({"channel": self.points[0].fields["channel"], **level, **decoder}),
            **self.method.describe(),
            "key": np.asarray(jr.key_data(self.key)).tolist(),
        }

    def identity(self, level: dict[str, Any]) -> dict[str, Any]:
        """What tells the stored run at this noise level from all others."""
        lis, sets = self.method.lis, [list(map(int, bits)) for bits in self.sets]
        return {
            **self._defining(level),
            "lis": lis and {k: np.asarray(v).tolist() for k, v in dataclasses.asdict(lis).items()},
            "patterns": hashlib.sha256(repr(sets).encode()).hexdigest(),
            "search": self.method.search,
            "x64": bool(jax.config.values["jax_enable_x64"]),
        }

    def settings(self, point: OperatingPoint) -> dict[str, Any]:
        """Those that a result shows."""
        return {
            **self._defining(point.fields),
            **search_settings(self.identity(point.fields)),
            "send": self._sent.get("send", "zero"),
            "code": self.code.name,
            **self.code.design,
            "bits_sent": len(self.code.transmitted),
            "rel_error": self.limits.rel_error,
            "seed": self._seed,
            "version": __version__,
        }


def failures_at(
    code: Code,
    receiver: Receiver,
    points: Sequence[OperatingPoint],
    send: str | None = None,
    real_symbols: bool = False,
) -> tuple[list[DecodingFailure], dict[str, Any]]:
    """The event at each point, and the reason if they send random words unasked.

    With no `send`, a decoder that is not known to be symmetric is tested at both ends of the sweep.
    """
    decoder, reasons = receiver.build(code), {}

    def event(point: OperatingPoint, send: str | None) -> DecodingFailure:
        options = {"info_bits": receiver.info_bits, "send": send, "real_symbols": real_symbols}
        return DecodingFailure(code, decoder, point.channel, **options)  # type: ignore[arg-type]

    traits = decoder.traits()
    if send is None and not (real_symbols or traits.symmetric or traits.needs_zero_word):
        ends = [*points[:1], *points[1:][-1:]]
        if not hosts.from_first(lambda: all(is_symmetric(event(end, "random")) for end in ends)):
            send, reasons = "random", {"send_reason": _ASYMMETRIC}
            if hosts.is_first():
                logging.getLogger("rarejax").warning(
                    "rarejax: %s, so random words are sent in place of the zero word.", _ASYMMETRIC
                )
    return [event(point, send) for point in points], reasons
