"""A user's limit state on its inputs, as a function of standard normals on the host."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..runner.user_functions import UserFunction, check_points
from .inputs import Inputs

_TYPICAL, _EXTREME, _REPEATS = 8, 4, 4  # Points to check. Few, since a call may be dear.
_EXTREME_SPREAD = 4.0
_SHARE_FOR_CHECKS = 0.1  # Of a limit on calls.
_WORTH_COMPILING = 10_000  # A lower limit on calls speaks of a model that is slow by any route.
_SCALE_POINTS = 128  # They give each mode's spread to a tenth.
_FINGERPRINT_POINTS, _FINGERPRINT_SPREAD = 64, 6.0  # So that a change in a far region shows too.
_FLAT_POINTS = 32
_DIGITS = 4  # Fewer than a float32 has, since another machine may round in another way.
_BOOLEAN_ADVICE = (
    "It must return a number that is at most 0 on failure. If pass and fail are all that is "
    "known, return `np.where(failed, -1.0, 1.0)`."
)


class Model:
    """The margins of a limit state's modes, each over its own spread, so that units drop out.

    Making one checks the function, and compiles it if that gives the same values.
    """

    def __init__(
        self,
        limit_state: Callable[[Any], Any],
        inputs: Inputs,
        batched: bool,
        max_calls: int | None,
        batch: int,
    ):
        self.inputs, self.dim, limit = inputs, inputs.dim, max_calls or math.inf
        _ = inputs.marginals  # A mistake in them is named before the function is called.
        self.function = function = UserFunction(
            limit_state,
            "limit state",
            argument=inputs.argument,
            batched=batched,
            vector=True,
            max_calls=max_calls,
            boolean_advice=_BOOLEAN_ADVICE,
        )
        self.scales: Any = 1.0
        self._first_failures: Any = None  # Then their noise and values, and () once confirmed.
        if _SHARE_FOR_CHECKS * limit < 2:
            return
        points = check_points(self.dim, int(min(_TYPICAL, _SHARE_FOR_CHECKS * limit)), widest=1.0)
        values = function.check_repeatable(points, _REPEATS)
        if limit >= _WORTH_COMPILING and not batched:
            self._compile(points, values, batch)
        if limit >= _WORTH_COMPILING and values.shape[1] > 1:
            values = function(check_points(self.dim, _SCALE_POINTS, widest=1.0))
        self.scales = _spreads(values)

    def _compile(self, typical: np.ndarray, values: np.ndarray, batch: int) -> None:
        function, extreme = self.function, _EXTREME_SPREAD * typical[:_EXTREME]
        try:
            values = np.vstack([values, function(extreme)])
        except Exception as error:  # The run may never go that far. If it does, it raises then.
            function.reason = f"it raises {type(error).__name__} at extreme inputs"
        else:
            function.compile(np.vstack([typical, extreme]), values, batch)

    def __call__(self, noise: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points modes"]:
        values = self.function(noise)
        if self._first_failures is None and np.any(failed := values.min(axis=1) <= 0):
            self._first_failures = noise[failed][:_REPEATS], values[failed][:_REPEATS]
        with np.errstate(over="ignore"):
            return values / self.scales

    def confirm(self) -> bool:
        """Run the first failures on the host, once. False if the compiled version had to go.

        Failures are the extreme points that matter, and the only ones at which a function that
        gives just pass or fail can show randomness of its own.
        """
        function = self.function
        if not self._first_failures or function.calls + 2 * _REPEATS > function.max_calls:
            return True
        (points, values), self._first_failures = self._first_failures, ()
        return function.confirm(points, values, self.scales)

    def is_flat(self) -> bool:
        """Whether each mode has its lowest value at most typical points, as with pass or fail."""
        function = self.function
        count = int(
            min(_FLAT_POINTS, _SHARE_FOR_CHECKS * (function.max_calls - function.calls) / 4)
        )
        if count < 2:
            return False
        values = self(check_points(self.dim, count, widest=1.0))
        lowest = np.where(values > 0, values, np.inf).min(axis=0)
        return bool(np.all(np.mean(values == lowest, axis=0) > 0.5))

    def fingerprint(self) -> str:
        """A hash of the values at fixed points, so that a run is resumed only for its own model."""
        function = self.function
        count = int(min(_FINGERPRINT_POINTS, _SHARE_FOR_CHECKS * function.max_calls + 1))
        try:
            values = function(check_points(self.dim, count, _FINGERPRINT_SPREAD))
        except Exception:  # As in `_compile`.
            count = int(min(count, function.max_calls - function.calls))
            values = function(check_points(self.dim, count, widest=1.0))
        text = " ".join(f"{value:.{_DIGITS}g}" for value in values.ravel())
        return hashlib.sha256(f"{self.dim} {text}".encode()).hexdigest()


def _spreads(values: np.ndarray) -> np.ndarray:
    """Each column's median absolute deviation, or else its size, or else 1."""
    values = np.where(np.isfinite(values), values, 0)
    centres = np.median(values, axis=0)
    spreads = np.median(np.abs(values - centres), axis=0)
    return np.where(spreads > 0, spreads, np.where(centres != 0, np.abs(centres), 1))
