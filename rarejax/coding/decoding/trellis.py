"""The minimal trellis of a code, and the BCJR recursion on it (Bahl et al., 1974)."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from ..codes import gf2
from ..codes.code import Code

MAX_STATES = 2**23  # Over all sections.
_NEVER = -1e30  # Stands for log 0. It is finite so that gradients are too.
_SMALL_WIDTH = 64


class _Run(NamedTuple):
    """Consecutive sections, padded to one width. A missing branch is -1."""

    previous: Int[Array, "sections 2 width"]
    following: Int[Array, "sections 2 width"]


def _too_large(code: Code, size: str) -> ValueError:
    return ValueError(
        f"{code.name or 'The code'} (n = {code.n}, k = {code.k}) is too large for exact MAP "
        f"decoding: its trellis has {size}, and the limit is {MAX_STATES} states in all. "
        "Use an iterative decoder."
    )


def _minimal_span_checks(code: Code) -> list[int]:
    """A basis of the checks as bit masks, no two of which start or end at the same bit."""
    known = scipy.sparse.eye_array(code.n, dtype=np.uint8, format="csr")[code.shortened]
    matrix = scipy.sparse.vstack([code.matrix, known], format="csr")
    half = code.n // 2
    middle = gf2.rank(matrix[:, :half]) + gf2.rank(matrix[:, half:]) - (code.n - code.k)
    if 2**middle > MAX_STATES:
        raise _too_large(code, f"2^{middle} states at its middle")
    by_start: dict[int, int] = {}
    for row in gf2.row_lists(matrix):
        check = sum(1 << bit for bit in row)
        while (start := (check & -check).bit_length()) in by_start:
            check ^= by_start[start]
        if check:
            by_start[start] = check
    by_end: dict[int, int] = {}
    for start in sorted(by_start, reverse=True):  # Adding a later check keeps the start.
        check = by_start[start]
        while check.bit_length() in by_end:
            check ^= by_end[check.bit_length()]
        by_end[check.bit_length()] = check
    return list(by_end.values())


class _Section(NamedTuple):
    """A state holds the parities so far of the open checks; a check must close at 0."""

    before: int  # Open checks.
    after: int
    flips: int  # The parities that a 1 changes.
    closing: int | None  # The place in the state of the check that ends here.

    def branches(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        tables = np.full((2, 2, width), -1, np.int32)
        for bit in (0, 1):
            source = np.arange(1 << self.before)
            target = source ^ (bit * self.flips)
            if (place := self.closing) is not None:
                even = (target >> place) & 1 == 0
                source, target = source[even], target[even]
                target = (target >> (place + 1) << place) | (target & ((1 << place) - 1))
            tables[0, bit, target], tables[1, bit, source] = source, target
        return tables[0], tables[1]


def _sections(checks: list[int], n: int) -> Iterator[_Section]:
    starting = {(check & -check).bit_length() - 1: check for check in checks}
    active: list[int] = []
    for bit in range(n):
        before = len(active)
        if bit in starting:
            active.append(starting[bit])
        flips = sum((check >> bit & 1) << place for place, check in enumerate(active))
        closing = next((i for i, check in enumerate(active) if check.bit_length() == bit + 1), None)
        if closing is not None:
            del active[closing]
        yield _Section(before, len(active), flips, closing)


def _follow(values: Float[Array, "states *lanes"], branches: Int[Array, "2 width"]) -> Array:
    found = values.at[jnp.maximum(branches, 0)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    return jnp.where(jnp.expand_dims(branches < 0, range(2, found.ndim)), _NEVER, found)


def _merge(branches: Float[Array, "2 width *lanes"], llr: Float[Array, "*lanes"]) -> Array:
    # Only the branch against the hard decision costs anything, so a large LLR swamps nothing.
    zero, one = branches[0] + jnp.minimum(llr, 0), branches[1] - jnp.maximum(llr, 0)
    merged = jnp.maximum(zero, one) + jnp.log(1 + jnp.exp(jnp.minimum(zero - one, one - zero)))
    return merged - lax.stop_gradient(merged.max(axis=0))


def _resize(values: Float[Array, "states *lanes"], width: int) -> Array:
    padding = jnp.full((max(width - len(values), 0), *values.shape[1:]), _NEVER, values.dtype)
    return jnp.concatenate([values[:width], padding])


def _forward_backward(runs: tuple[_Run, ...], llr: Float[Array, "n *lanes"]) -> Array:
    def forward(alpha: Array, section: tuple[Array, Array]) -> tuple[Array, Array]:
        previous, own = section
        return _merge(_follow(alpha, previous), own), alpha

    def backward(beta: Array, section: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        following, own, alpha = section
        branches = _follow(beta, following)
        zero, one = logsumexp(alpha + branches, axis=1)
        return _merge(branches, own), zero - one

    parts = jnp.split(llr, np.cumsum([len(run.previous) for run in runs])[:-1])
    alpha = beta = jnp.zeros_like(llr[:1])
    alphas, replies = [], []
    for run, part in zip(runs, parts, strict=True):
        alpha = _resize(alpha, run.previous.shape[2])
        alpha, before = lax.scan(forward, alpha, (run.previous, part))
        alphas.append(before)
    for run, part, before in zip(runs[::-1], parts[::-1], alphas[::-1], strict=True):
        beta = _resize(beta, run.following.shape[2])
        beta, reply = lax.scan(backward, beta, (run.following, part, before), reverse=True)
        replies.append(reply)
    return jnp.concatenate(replies[::-1])


@jax.custom_batching.custom_vmap
def _in_lanes(runs: tuple[_Run, ...], llr: Float[Array, "n *lanes"]) -> Array:
    return _forward_backward(runs, llr)


@_in_lanes.def_vmap
def _add_lanes(size: int, batched: list[Any], runs: tuple[_Run, ...], llr: Array) -> tuple:
    """Put frames on the last axis, where following a branch copies a whole row of them."""
    if any(jax.tree.leaves(batched[0])):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_forward_backward, axes)(runs, llr), True
    return jnp.moveaxis(_in_lanes(runs, jnp.moveaxis(llr, 0, -1)), -1, 0), True


@jax.custom_jvp
def _extrinsic(runs: tuple[_Run, ...], llr: Float[Array, "n *lanes"]) -> Array:
    return _in_lanes(runs, llr)


@_extrinsic.defjvp
def _extrinsic_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """`custom_vmap` has no reverse mode, so derivatives go round it."""
    return jax.jvp(functools.partial(_forward_backward, primals[0]), primals[1:], tangents[1:])


class Trellis(eqx.Module):
    """No section has more branches than the code has words, so a codebook is never smaller."""

    runs: tuple[_Run, ...]

    def __init__(self, code: Code):
        sections = list(_sections(_minimal_span_checks(code), code.n))
        widest = max(section.after for section in sections)
        if sum(1 << section.after for section in sections) > MAX_STATES:
            raise _too_large(code, f"{code.n} sections of up to 2^{widest} states")

        def width(section: _Section) -> int:
            # Each change of width is one more loop to compile, so widths go in steps of 4.
            needed = max(section.before, section.after)
            return max(1 << (needed + (widest - needed) % 2), min(1 << widest, _SMALL_WIDTH))

        runs = []
        for size, group in itertools.groupby(sections, width):
            previous, following = zip(*(section.branches(size) for section in group), strict=True)
            runs.append(_Run(jnp.asarray(np.stack(previous)), jnp.asarray(np.stack(following))))
        self.runs = tuple(runs)

    @property
    def states(self) -> int:
        return sum(run.previous.size // 2 for run in self.runs)

    def extrinsic(self, llr: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        return _extrinsic(self.runs, llr)
