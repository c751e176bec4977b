"""The settings of `error_rates`, checked, with the choices that follow from them."""

import copy
import dataclasses
import hashlib
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from .. import __version__
from ..core.keys import as_key
from ..runner import hosts
from ..runner.budget import Budget
from .asymmetry import is_symmetric
from .channels.gaussian import db_from_sigma
from .channels.modulation import BITS_PER_SYMBOL
from .channels.operating_point import OperatingPoint, Sweep
from .codes.code import Code
from .codes.info_bits import InfoBits
from .codes.patterns import Pattern, checked_sets
from .decoding.base import AbstractDecoder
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
_USUAL_CRITERION = {"outer_t": 0, "event": "failure"}
_FADING_MARGIN = 0.6  # On σ: another 4.4 dB, since fading lowers capacity and flattens the curve.
_SEARCHED_DB = 3.0  # Either side of the floor's level: where a target's decoder is tested.
_LEAST_TARGET = 1e-90  # Splitting and `smc` stop at 1e-100.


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
        targets: Frame error rates whose Eb/N0 is wanted. `points` are then only a first guess.
        iteration_limits: The rising limits, if several were given. `limited` chooses one.
    """

    def __init__(self, key: Any, code: Any, method: Method, limits: Limits, settings: dict):
        self.targets = _targets(settings)
        self._levels = Sweep.taken_from(settings, required=not self.targets)
        self.iteration_limits, self._criterion = _iteration_limits(settings), criterion(settings)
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
        self.points = self._first_guesses() if self.targets else self._levels.points(self.code)
        self.receiver = Receiver(**settings).for_code(self.code)
        if self.iteration_limits and "iterations" in self.receiver.used:
            self.receiver = dataclasses.replace(self.receiver, iterations=self.iteration_limits[-1])
        self.sets = checked_sets(self.code, method.patterns or ())
        self._decoder = self.receiver.build(self.code)
        built = self._decoder, self.receiver.info_bits
        self.events, self.reasons = failures_at(
            self.code, *built, self.points, send, real_symbols, **self._criterion
        )
        self._limit = 0  # One of the `iteration_limits`, if the event is to enforce it.
        self._check_limits()
        self._sent: dict[str, Any] = {"send": "random"} if self.events[0].encoder else {}
        self._sent |= {"real_symbols": True} if real_symbols else {}
        self.chosen, hard = method.name, any(e.decoder.traits().hard_outputs for e in self.events)
        if method.name == "auto" and not method.needs_mixture and (real_symbols or hard):
            self.chosen = "smc"
            self.reasons["method_reason"] = (
                "real symbols have no noise of single bits for a mixture to shift"
                if real_symbols
                else "the decoder's hard outputs give no score"
            )
        identities = [self.identity(point.fields) for point in self.points]
        lists = self.targets, self.iteration_limits
        hosts.require_same([identities, *lists, self.limits[:3], __version__])

    def _first_guesses(self) -> list[OperatingPoint]:
        modulation, fading = self._levels.modulation, self._levels.fading
        sigma = floor_sigma(self.code, modulation, fading)
        middle = round(db_from_sigma(sigma, self.code.rate * BITS_PER_SYMBOL[modulation]), 1)
        return [self.point_at(middle + side * _SEARCHED_DB) for side in (-1, 1)]

    def _check_limits(self) -> None:
        if not self.iteration_limits or "iterations" in self.receiver.used:
            return
        traits = self._decoder.traits()
        if isinstance(self.receiver.decoder, str) or not (
            traits.can_stop_early or _iterations_vary(self._decoder)
        ):
            raise ValueError(
                "A list of iteration limits needs a decoder whose number of iterations varies. "
                "Return each frame's count from your own, with its posteriors."
            )
        if traits.can_stop_early and traits.iterations < self.iteration_limits[-1]:
            raise ValueError(
                f"The decoder makes at most {traits.iterations} iterations, so it cannot be given "
                f"a limit of {self.iteration_limits[-1]}."
            )

    @property
    def fades(self) -> bool:
        return self._levels.fading is not None

    def point_at(self, ebn0_db: float) -> OperatingPoint:
        levels = dataclasses.replace(self._levels, scale="ebn0_db", values=[ebn0_db])
        return levels.points(self.code)[0]

    def event_at(self, point: OperatingPoint) -> DecodingFailure:
        """With a second loss for the undetected errors."""
        options = {"info_bits": self.receiver.info_bits, **self._sent, **self._criterion}
        event = DecodingFailure(self.code, self._decoder, point.channel, **options)
        return (event.limited(self._limit) if self._limit else event).telling_undetected()

    @property
    def shares_a_decoder(self) -> bool:
        """Whether one decoder serves all limits. One whose limit is fixed is built for each."""
        return self._decoder.traits().can_stop_early or "iterations" not in self.receiver.used

    def limited(self, iterations: int) -> "Request":
        """The request for one of the `iteration_limits`."""
        one = copy.copy(self)
        one.reasons = {**self.reasons, "iteration_limits": self.iteration_limits}
        if self.shares_a_decoder:
            one._limit = iterations
        else:
            one.receiver = dataclasses.replace(self.receiver, iterations=iterations)
            one._decoder = one.receiver.build(self.code)
        return one

    def with_random_words(self, reason: str) -> "Request":
        if self._sent:
            return self
        one = copy.copy(self)
        one._sent, one.reasons = {"send": "random"}, {**self.reasons, "send_reason": reason}
        return one

    def independent(self) -> "Request":
        """This request with other random numbers, which its key still fixes."""
        one = copy.copy(self)
        one.key, one._seed = jr.fold_in(self.key, 1), None
        return one

    def aiming_at(self, rel_error: float) -> "Request":
        one = copy.copy(self)
        one.limits = self.limits._replace(rel_error=rel_error)
        return one

    def _defining(self, level: dict[str, Any]) -> dict[str, Any]:
        code, decoder = self.code, self.receiver.describe()
        return {
            **level,
            "n": code.n,
            "k": code.k,
            "rate": code.rate,
            "matrix_sha256": code.digest,
            **decoder,
            **({"iterations": self._limit} if self._limit else {}),
            **self._sent,
            **self._criterion,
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
            **({"longest_limit": self.iteration_limits[-1]} if self._limit else {}),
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


def _targets(settings: dict[str, Any]) -> list[float]:
    """Removes `target_fer` from the settings."""
    if (given := settings.pop("target_fer", None)) is None:
        return []
    targets = [float(target) for target in np.ravel(given)]
    if not targets or not all(_LEAST_TARGET <= target < 1 for target in targets):
        raise ValueError(
            f"The target frame error rate is {given}. It must be under 1, and at least "
            f"{_LEAST_TARGET:g}."
        )
    if Sweep.taken_from(dict(settings), required=False).scale is not None:
        raise ValueError("`target_fer` finds the Eb/N0, so give no noise level with it.")
    return targets


def _iteration_limits(settings: dict[str, Any]) -> list[int]:
    """Removes `iterations` from the settings, if it lists several."""
    if not np.ndim(given := settings.get("iterations", 0)):
        return []
    listed = list(settings.pop("iterations"))
    if not listed or not all(isinstance(x, int | np.integer) and x >= 1 for x in listed):
        raise ValueError(f"The iteration limits are {given}. Give whole numbers from 1 up.")
    if len(limits := sorted(set(map(int, listed)))) > 1:
        return limits
    settings["iterations"] = limits[0]
    return []


def _iterations_vary(decoder: AbstractDecoder) -> bool:
    """On a few frames, from clean to pure noise."""
    llr = np.linspace(8, 0, 16)[:, None] + np.random.default_rng(0).normal(0, 2, (16, decoder.n))
    return len(np.unique(jax.vmap(decoder)(jnp.asarray(llr, jnp.float32)).iterations)) > 1


def refuse_several_limits(iterations: Any, caller: str) -> None:
    if np.ndim(iterations):
        raise ValueError(
            f"{caller} takes one iteration limit, not the list {list(iterations)}. "
            "Only `rarejax error-rate` and `error_rates` take several."
        )


def criterion(settings: dict[str, Any]) -> dict[str, Any]:
    """Removes from the settings those that say what counts, and gives the ones that are unusual."""
    given = {name: settings.pop(name, None) for name in _USUAL_CRITERION}
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in given.items()}
    return {name: x for name, x in plain.items() if x not in (None, _USUAL_CRITERION[name])}


def floor_sigma(code: Code, modulation: str = "bpsk", fading: str | None = None) -> float:
    """A noise level that is usually in the floor: 4.4 dB inside capacity, and 6 dB if short."""
    axes = min(BITS_PER_SYMBOL[modulation], 2)
    rate = min(code.rate, 1) * BITS_PER_SYMBOL[modulation] / axes
    margin = (0.6 if code.n >= 500 else 0.5) * (_FADING_MARGIN if fading else 1)
    return margin / math.sqrt(axes * (2 ** (2 * rate) - 1))


def failures_at(
    code: Code,
    decoder: AbstractDecoder,
    info_bits: InfoBits | None,
    points: Sequence[OperatingPoint],
    send: str | None = None,
    real_symbols: bool = False,
    **criterion: Any,
) -> tuple[list[DecodingFailure], dict[str, Any]]:
    """The event at each point, and the reason if they send random words unasked.

    With no `send`, a decoder that is not known to be symmetric is tested at both ends of the sweep.
    """
    reasons = {}

    def event(point: OperatingPoint, send: str | None) -> DecodingFailure:
        options = {"info_bits": info_bits, "send": send, "real_symbols": real_symbols}
        return DecodingFailure(code, decoder, point.channel, **options, **criterion)  # type: ignore[arg-type]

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
