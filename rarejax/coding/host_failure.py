"""A decoder that runs on the host, as a failure test that never enters compiled code."""

import functools
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, UInt64

from ..estimators.descent import Verdicts
from ..runner.descent import HostTest
from .decoding.base import HostFunction
from .failure import DecodingFailure, syndrome_hashes
from .joint import JointFailure, joint_losses
from .problem import Problem

# What `smc` shows a host test: LLRs, a coin for each bit's tie, and the words if they are random.
Seen = tuple[np.ndarray, ...]


def _judged(
    event: DecodingFailure,
    hashes: UInt64[np.ndarray, " n"],
    seen: Seen,
    posterior: np.ndarray,
    iterations: np.ndarray,
) -> Verdicts:
    llr, coins, *sent = seen
    valid = np.ones(len(llr), bool) if event.limit is None else iterations <= int(event.limit)
    if not valid.all():
        posterior = np.where(valid[:, None], posterior, llr)
    decided = (posterior < 0) | ((posterior == 0) & coins)
    wrong: Bool[np.ndarray, "frames n"] = decided ^ sent[0] if sent else decided
    errors = event.errors(wrong)
    failed = np.flatnonzero(errors > event.outer_t)
    valid[failed] &= np.bitwise_xor.reduce(wrong[failed] * hashes, axis=1) == 0
    fields: Any = *event.verdict(errors, valid), iterations
    return Verdicts(*fields)


def _verdicts(event: DecodingFailure, hashes: np.ndarray, seen: Seen) -> Verdicts:
    def decoded(side: DecodingFailure) -> tuple[np.ndarray, np.ndarray]:
        return cast(HostFunction, side.decoder.host_function())(seen[0])

    if not isinstance(event, JointFailure):
        return _judged(event, hashes, seen, *decoded(event))
    shared = decoded(event) if event.nested else None
    each = [_judged(side, hashes, seen, *(shared or decoded(side))) for side in event.sides]
    failed, losses, work = zip(*each, strict=True)
    spent = work[0] if shared else np.sum(work, axis=0)
    return Verdicts(np.any(failed, axis=0), joint_losses(failed, losses), spent)


def host_test(problem: Problem) -> HostTest | None:
    """The problem's event in NumPy, if all its decoders run on the host."""
    event = problem.event
    sides = event.sides if isinstance(event, JointFailure) else (event,)
    if any(side.decoder.host_function() is None for side in sides):
        return None
    test = functools.partial(_verdicts, event, syndrome_hashes(problem.code))
    return HostTest(test, event.losses)
