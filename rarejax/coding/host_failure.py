"""A decoder that runs on the host, as a failure test that never enters compiled code."""

import functools

import numpy as np
from jaxtyping import Bool, UInt64

from ..estimators.descent import Verdicts
from ..runner.descent import HostTest
from .failure import DecodingFailure, syndrome_hashes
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
    return Verdicts(*event.verdict(errors, valid), iterations)


def _verdicts(event: DecodingFailure, hashes: np.ndarray, seen: Seen) -> Verdicts:
    decode = event.decoder.host_function()
    assert decode is not None
    return _judged(event, hashes, seen, *decode(seen[0]))


def host_test(problem: Problem) -> HostTest | None:
    """The problem's event in NumPy, if its decoder runs on the host."""
    event = problem.event
    if event.decoder.host_function() is None:
        return None
    test = functools.partial(_verdicts, event, syndrome_hashes(problem.code))
    return HostTest(test, losses=1 + event.tells_undetected)
