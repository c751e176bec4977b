"""A detector error model as arrays: the faults, and the bits that each flips."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from .circuits import CHANNEL_TAG

Effect = frozenset[int]  # Detectors, and then observables, in one numbering.


class Error(NamedTuple):
    probability: float
    effect: Effect
    channel: str  # Empty for an independent error.
    widest: int  # The most detectors in one of its parts.


def errors_of(dem: Any) -> Iterator[Error]:
    """Those of a flat model. The parts of an error, joined by `^`, are one event."""
    detectors = dem.num_detectors
    for instruction in dem:
        if instruction.type == "error" and (probability := instruction.args_copy()[0]):
            effect, widest, width = set[int](), 0, 0
            for target in instruction.targets_copy():
                if target.is_relative_detector_id():
                    effect ^= {target.val}
                    widest = max(widest, width := width + 1)
                elif target.is_separator():
                    width = 0
                else:
                    effect ^= {detectors + target.val}
            tag = instruction.tag
            channel = tag.rpartition(" ")[0] if tag.startswith(CHANNEL_TAG) else ""
            yield Error(probability, frozenset(effect), channel, widest)


def merged(errors: Iterable[Error]) -> dict[Effect, float]:
    """Independent errors with one effect, as one that occurs when an odd number of them do."""
    chances: dict[Effect, float] = {}
    for error in errors:
        other = chances.get(error.effect, 0.0)
        chances[error.effect] = other * (1 - error.probability) + error.probability * (1 - other)
    return chances


def matrix_of(effects: Iterable[Effect], bits: int) -> scipy.sparse.csr_array:
    rows = [sorted(effect) for effect in effects]
    columns = np.fromiter(itertools.chain.from_iterable(rows), np.int32)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csr_array(
        (np.ones(len(columns), np.uint8), columns, starts), (len(rows), bits)
    )


@dataclasses.dataclass(frozen=True)
class ErrorModel:
    """Independent channels, each of which has at most one of its faults in a shot.

    Most channels have one fault. A fault is a departure from its channel's likeliest outcome, so an
    error with a probability over ½ is part of the `baseline`, and its absence is the fault.
    """

    probabilities: Float[np.ndarray, " faults"]
    channels: Int[np.ndarray, " faults"]  # They rise.
    effects: scipy.sparse.csr_array  # A row for each fault: detectors, then observables.
    baseline: Bool[np.ndarray, " bits"]
    detectors: int
    graphlike: bool  # Every error was given in parts of at most two detectors.

    @staticmethod
    def of(dem: Any, name: str) -> "ErrorModel":
        errors, detectors = list(errors_of(dem)), dem.num_detectors
        if not errors:
            raise ValueError(f"There is no noise in {name} that flips a detector or an observable.")
        if not any(max(error.effect, default=-1) >= detectors for error in errors):
            raise ValueError(f"No error in {name} flips an observable, so its rate is exactly 0.")
        disjoint: dict[str, dict[Effect, float]] = {}
        for error in errors:
            if error.channel:
                own = disjoint.setdefault(error.channel, {})
                own[error.effect] = own.get(error.effect, 0) + error.probability
        independent = merged(error for error in errors if not error.channel)
        channels = [*({effect: p} for effect, p in independent.items()), *disjoint.values()]
        baseline, faults = np.zeros(detectors + dem.num_observables, bool), []
        for number, outcomes in enumerate(channels):
            outcomes.pop(Effect(), None)
            outcomes = {Effect(): 1 - math.fsum(outcomes.values()), **outcomes}
            if usual := max(outcomes, key=outcomes.__getitem__):
                baseline[list(usual)] ^= True
            faults += [
                (p, number, effect ^ usual)
                for effect, p in outcomes.items()
                if effect != usual and p > 0
            ]
        if not faults:
            raise ValueError(f"There is no noise in {name}: each of its errors is certain.")
        probabilities, numbers, effects = zip(*faults, strict=True)
        return ErrorModel(
            np.array(probabilities),
            np.unique(numbers, return_inverse=True)[1],
            matrix_of(effects, len(baseline)),
            baseline,
            detectors,
            all(error.widest <= 2 for error in errors),
        )

    @property
    def observables(self) -> int:
        return len(self.baseline) - self.detectors

    @functools.cached_property
    def chances(self) -> Float[np.ndarray, " faults"]:
        """Of independent faults that have this law if only a channel's first to occur counts."""
        earlier, ranks = np.zeros(len(self.channels)), np.arange(len(self.channels))
        ranks -= np.searchsorted(self.channels, self.channels)
        for rank in range(1, ranks.max() + 1):
            before = np.flatnonzero(ranks == rank) - 1
            earlier[before + 1] = earlier[before] + self.probabilities[before]
        return np.minimum(self.probabilities / (1 - earlier), 0.5)

    @property
    def digest(self) -> str:
        parts = self.probabilities, self.channels, self.effects.indices, self.effects.indptr
        numbers = np.concatenate([[self.detectors], *parts, self.baseline]).astype("<f8")
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    def words(self, fault: int) -> str:
        """What the fault flips, as stim writes it."""
        bits = self.effects.indices[slice(*self.effects.indptr[fault : fault + 2])]
        return " ".join(f"D{b}" if b < self.detectors else f"L{b - self.detectors}" for b in bits)
