"""Belief propagation (Gallager, 1962) for one frame; `vmap` makes it a fast decoder of batches."""

import math
import os
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from ...core.batching import SHORTEST_LOOP, as_batch, as_one_kernel
from ...runner.devices import on_cpu
from ..codes.circulants import find_circulants
from ..codes.code import Code
from ..codes.symmetry import keeps_row_order
from .base import AbstractDecoder, Decoded, DecoderTraits, seed_from
from .circulant_sweep import CirculantSweep
from .differentiable import differentiable
from .drivers import Finished, refill_frames, scan_frames, sweep_frames
from .gather_sweep import GatherSweep
from .graph import TannerGraph
from .lane_sweep import LaneSweep
from .min_sum import ByteMinSum, FixedPointMinSum, MinSum, reply_limit
from .ratio_sum_product import RatioSumProduct
from .rules import AbstractFoldingRule, AbstractRule, CustomRule
from .schedules import AbstractSchedule, Flooding, Layered, layer_tables
from .sum_product import AbstractSumProduct, SumProduct
from .sweeps import AbstractSweep
from .weighting import Weighting
from .weights import ROW_TABLES, Weights, load_weights

MAX_LLR_CLIP = 80.0  # exp(-80) is still a normal float32.
_LONG = 60_000  # Edges.
_DEVICE_THREADS = 2**18  # About as many as a large GPU holds at once.
_FRAMES_PER_LANE = 32  # Their iterations then outweigh the wait for a batch's last, slow frame.
_LEAST_CIRCULANT = 12  # Smaller ones would not fill the vectors with the most lanes.
_LEAST_FLOODED_CIRCULANT = 48  # Below this, wide lanes flood as fast, if on floats with no weights.


class BeliefPropagation(AbstractDecoder):
    """Message passing on a code's Tanner graph, in float32 or fixed point.

    Args:
        rule: "sum-product", "min-sum", or a JAX function from the LLRs that reach one check to its
            replies. Such a function may see dummy slots that hold `+inf`.
        iterations: The most iterations to make. At least one is always made.
        llr_clip: Messages from bits to checks are limited to ± this, which is at most 80.
        early_stop: Whether to stop at the first valid codeword.
        schedule: "flooding" or "layered" (row by row).
        scale: Min-sum multiplies the size of its replies by this,
        offset: and then subtracts this.
        bits: For fixed-point min-sum, the widths of channel values and messages, and optionally
            of posteriors. The message width takes the place of `llr_clip`.
        step: The LLR that one unit stands for in fixed point.
        check_clip: Messages from checks to bits are limited to ± this, which is at most 80.
        weights: `Weights` for min-sum, or their file, in place of `scale` and `offset`.
        ties: A posterior of exactly 0 is decided by a fair "coin", or always as an "error".

    With weights, let W(x; a, b, L) = sign(x) clip(a |x| - b, 0, L). In fixed point everything is in
    steps; a and b are first rounded to multiples of 1/4096, and a |x| - b, which is then exact, is
    rounded to a whole number, always half to even. Iteration t uses row t of each table:

    1. A check is unsatisfied if the `decisions` on the posteriors that the iteration starts from
       leave it so. The first iteration starts from the channel values c.
    2. A bit's tilt is W(c; channel_scale, channel_offset, the channel's limit) - c. Its message
       to a check is (posterior + tilt) - that check's last reply, clipped to the message limit.
    3. A check's reply is W(x; scale, offset, L), where x is plain min-sum's reply, and L the lesser
       of `check_clip` and, in fixed point, the message limit.
    4. Posteriors hold the unweighted channel value: c plus all replies when flooding, and
       (posterior - last reply) + new reply in a layer. In fixed point they then saturate.

    >>> decoder = BeliefPropagation(Code([[1, 1, 0], [0, 1, 1]]), iterations=3)
    >>> decoder(jnp.array([2.0, -1.0, 2.0])).bits.tolist()
    [False, False, False]
    """

    schedule: AbstractSchedule
    sweep: AbstractSweep | None  # The same schedule as a CPU runs it fastest, if not in lanes.
    early_stop: Bool[Array, ""]
    limit: Int[
        Array, ""
    ]  # At most `iterations`, and an array, so that lowering it compiles nothing.
    iterations: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(
        self,
        code: Code,
        rule: str | Callable[[Array], Array] = "sum-product",
        *,
        iterations: int = 50,
        llr_clip: float = 20.0,
        early_stop: bool = True,
        schedule: str = "flooding",
        scale: float = 1.0,
        offset: float = 0.0,
        bits: tuple[int, ...] | None = None,
        step: float = 0.5,
        check_clip: float | None = None,
        weights: Weights | str | os.PathLike | None = None,
        ties: str = "coin",
    ):
        if not (isinstance(iterations, int | np.integer) and 1 <= iterations <= 100_000):
            raise ValueError(f"The number of iterations is {iterations}. It must be 1 to 100000.")
        if ties not in ("coin", "error"):
            raise ValueError(f"`ties` is {ties!r}. It must be 'coin' or 'error'.")
        if check_clip is not None and not 0 < check_clip <= MAX_LLR_CLIP:
            raise ValueError(f"The check clip is {check_clip}. It must be above 0 and at most 80.")
        own_clip = check_clip if weights is None else None  # Weights come before the clip.
        # Flooding's sums and the weights' products are wider, and converting costs what it saves.
        bytes_pay = schedule == "layered" and weights is None
        arithmetic = _rule(code, rule, llr_clip, scale, offset, bits, step, own_clip, bytes_pay)
        weighting = None
        if weights is not None:
            if rule != "min-sum" or scale != 1 or offset != 0:
                raise ValueError(
                    "Weights apply to the min-sum decoder only, in place of its scale and offset."
                )
            weights = weights if isinstance(weights, Weights) else load_weights(weights)
            weights.check_fit(code, iterations, schedule, bits, step)
            weighting = _weighting(code, weights, bits, step, check_clip)
        if schedule == "flooding":
            self.schedule = Flooding(
                TannerGraph(code.matrix), arithmetic, weighting, ties == "error"
            )
        elif schedule == "layered":
            self.schedule = Layered(code.matrix, arithmetic, weighting, ties == "error")
        else:
            raise ValueError(f"The schedule is {schedule!r}. It must be 'flooding' or 'layered'.")
        self.sweep = _sweep(code, self.schedule)
        self.early_stop = jnp.asarray(bool(early_stop))
        self.iterations, self.n = int(iterations), code.n
        self.limit = jnp.asarray(np.int32(iterations))

    def traits(self) -> DecoderTraits:
        return DecoderTraits(
            self.iterations,
            stops_early=self.early_stop,
            can_stop_early=True,
            symmetric=not isinstance(self.schedule.rule, CustomRule),
            needs_zero_word=self.schedule.ties_err,
        )

    def commutes_with(self, code: Code, automorphism: Int[np.ndarray, " n"]) -> bool:
        weighting = self.schedule.weighting
        if weighting is not None and not weighting.commutes_with(code, automorphism):
            return False
        return isinstance(self.schedule, Flooding) or keeps_row_order(code, automorphism)

    @property
    def weights(self) -> Weights | None:
        weighting = self.schedule.weighting
        return None if weighting is None else weighting.weights

    def with_weights(self, weights: Weights) -> Self:
        """This decoder with other values in tables of the same shapes. They may be traced."""
        if jax.tree.map(jnp.shape, weights) != jax.tree.map(jnp.shape, self.weights):
            raise ValueError("The new weights must have the same tables as the decoder's own.")
        return eqx.tree_at(lambda decoder: decoder.weights, self, weights)

    def decisions(
        self, posterior: Float[Array, " n"], tie_seed: UInt32[Array, ""]
    ) -> Bool[Array, " n"]:
        """The hard decisions on one frame's posteriors, with ties settled as in decoding."""
        return self.schedule.decisions(posterior, tie_seed, self.schedule.graph.position)

    def stopping(self, early: Bool[Array, ""]) -> Self:
        return eqx.tree_at(lambda decoder: decoder.early_stop, self, early)

    def for_continuous_llrs(self, punctured: bool = False) -> Self:
        rule = self.schedule.rule
        if not isinstance(rule, SumProduct) or (punctured and rule.check_clip is not None):
            return self  # Clipped replies can tie at a punctured bit.
        faster = RatioSumProduct(rule.llr_clip, rule.check_clip)
        return eqx.tree_at(lambda decoder: decoder.schedule.rule, self, faster)

    def limited(self, iterations: Int[Array, ""]) -> Self:
        limit = jnp.clip(iterations, 1, self.limit).astype(jnp.int32)
        return eqx.tree_at(lambda decoder: decoder.limit, self, limit)

    @differentiable
    def __call__(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        return as_batch(self._decode, *self._checked(llr, tie_seed))

    @differentiable
    def history(
        self, llr: Float[Array, " n"], tie_seed: UInt32[Array, ""] | None = None
    ) -> Decoded:
        """The state after each iteration, on a leading axis. After an early stop it repeats."""
        llr, seed = self._checked(llr, tie_seed)
        states = scan_frames(*self._inputs(llr[None], seed[None]), self.iterations)
        decoded = jax.vmap(self._outputs, (0, None))(states, seed[None])
        return jax.tree.map(lambda leaf: leaf[:, 0], decoded)

    def _checked(self, llr: Array, tie_seed: Array | None) -> tuple[Array, Array]:
        llr = jnp.asarray(llr, jnp.float32)
        if llr.shape != (self.n,):
            raise ValueError(
                f"The LLRs have shape {llr.shape}, but the code has {self.n} bits. "
                "Decode one frame, and use `jax.vmap` for a batch."
            )
        seed = seed_from(llr) if tie_seed is None else jnp.asarray(tie_seed, jnp.uint32)
        return jnp.where(jnp.isnan(llr), 0, llr), seed

    def _inputs(
        self, llr: Float[Array, "frames n"], seeds: Array
    ) -> tuple[AbstractSchedule, Array, Array, Array, Array]:
        channel = self.schedule.rule.from_llr(llr)
        return self.schedule, channel, seeds, self.early_stop, self.limit

    def _outputs(self, finished: Finished, seeds: Array) -> Decoded:
        bits = jax.vmap(self.decisions)(finished.posterior, seeds)
        return Decoded(self.schedule.rule.to_llr(finished.posterior), bits, *finished[1:])

    def _decode(self, llr: Float[Array, "frames n"], seeds: Array) -> Decoded:
        inputs = self._inputs(llr, seeds)

        def on_a_cpu() -> Finished:
            sweep = self.sweep or LaneSweep(self.schedule, _cpu_lanes(len(llr), self.schedule))
            floods = isinstance(self.schedule, Flooding)
            if self.sweep or (floods and isinstance(self.schedule.rule, AbstractFoldingRule)):
                return as_one_kernel(sweep_frames, sweep, *inputs)
            return sweep_frames(sweep, *inputs)  # It scatters, or calls a user's function.

        def elsewhere() -> Finished:
            return refill_frames(*inputs, accelerator_lanes(len(llr), self.schedule))[0]

        if not on_cpu():
            return self._outputs(elsewhere(), seeds)
        return self._outputs(lax.platform_dependent(cpu=on_a_cpu, default=elsewhere), seeds)


def accelerator_lanes(frames: int, schedule: AbstractSchedule) -> int:
    """Enough to fill a device, and beyond that so few that each decodes many frames."""
    at_once = (
        schedule.layers.bits[0].size if isinstance(schedule, Layered) else schedule.graph.slots
    )
    filling = 2 ** max(int(math.log2(_DEVICE_THREADS / at_once)), 0)
    return min(max(filling, frames // _FRAMES_PER_LANE), frames)


def _sweep(code: Code, schedule: AbstractSchedule) -> AbstractSweep | None:
    """Whole circulants if the matrix has them, or else gathers. None leaves it to a `LaneSweep`."""
    if not isinstance(schedule.rule, AbstractFoldingRule):
        return None
    blocks, layered = find_circulants(code.matrix), isinstance(schedule, Layered)
    item_size = schedule.rule.neutral().dtype.itemsize
    whole = blocks.size >= _LEAST_CIRCULANT
    if layered:
        whole &= blocks.one_in_each_block
    elif item_size == 4 and schedule.weighting is None:
        whole = blocks.size >= _LEAST_FLOODED_CIRCULANT
    if whole and _keeps_blocks(schedule.weighting, code.m // blocks.size):
        return CirculantSweep(blocks, code.matrix.shape, item_size, layered)
    if not layered:
        return None
    sweep = GatherSweep(*layer_tables(code.matrix), code.n)
    return sweep if sweep.size >= SHORTEST_LOOP else None


def _keeps_blocks(weighting: Weighting | None, block_rows: int) -> bool:
    """Whether all checks of a block row have the same weights."""
    tables = {} if weighting is None else weighting.weights.tables()
    return all(block_rows % t.shape[1] == 0 for name, t in tables.items() if name in ROW_TABLES)


def _cpu_lanes(frames: int, schedule: AbstractSchedule) -> int:
    """As few as LLVM will vectorize over, which are fewer where a rule has more arithmetic.

    Few lanes stay in a near cache, and idle little at the end of a batch. In a long code only two
    do, and LLVM then vectorizes over the checks, unless each layer ends in a scatter.
    """
    if schedule.graph.slots > _LONG and isinstance(schedule, Flooding):
        return min(2, frames)
    return min(16 if isinstance(schedule.rule, AbstractSumProduct) else 32, frames)


def _weighting(
    code: Code,
    weights: Weights,
    bits: tuple[int, ...] | None,
    step: float,
    check_clip: float | None,
) -> Weighting:
    if bits is None:
        reply, channel = jnp.float32(check_clip or math.inf), jnp.float32(math.inf)
        return Weighting(weights, None, reply, channel, code.m, code.n)
    reply = jnp.float32(reply_limit(bits[1], step, check_clip))
    channel = jnp.float32(2 ** (bits[0] - 1) - 1)
    return Weighting(weights, jnp.float32(step), reply, channel, code.m, code.n)


def _rule(
    code: Code,
    rule: str | Callable[[Array], Array],
    llr_clip: float,
    scale: float,
    offset: float,
    bits: tuple[int, ...] | None,
    step: float,
    check_clip: float | None,
    bytes_pay: bool,
) -> AbstractRule:
    if not 0 < llr_clip <= MAX_LLR_CLIP:
        raise ValueError(f"The LLR clip is {llr_clip}. It must be above 0 and at most 80.")
    if not (0 < scale < math.inf and 0 <= offset < math.inf):
        raise ValueError(
            f"The scale is {scale} and the offset {offset}. "
            "The scale must be positive, and the offset 0 or more."
        )
    if rule != "min-sum" and (scale != 1 or offset != 0 or bits is not None):
        raise ValueError("A scale, an offset or bit widths apply to the min-sum decoder only.")
    if callable(rule):
        return CustomRule(rule, jnp.float32(llr_clip), jnp.float32(check_clip or math.inf))
    if rule == "sum-product":
        return SumProduct(llr_clip, check_clip)
    if rule != "min-sum":
        raise ValueError(
            f"The rule is {rule!r}. It must be 'sum-product', 'min-sum' or a function."
        )
    if bits is None:
        return MinSum(llr_clip, scale, offset, check_clip)
    if len(bits) not in (2, 3) or min(bits) < 2 or max(bits[:2]) > 10 or max(bits) > 15:
        raise ValueError(
            f"The bit widths are {bits}. Give those of channel values and messages (2 to 10), "
            "and optionally of posteriors (2 to 15)."
        )
    if not 0 < step < math.inf:
        raise ValueError(f"The quantizer's step is {step}. It must be positive.")
    degree = int(np.bincount(code.matrix.indices).max())
    if 2 ** (bits[0] - 1) + (degree + 1) * 2 ** (bits[1] - 1) > 2**15:
        raise ValueError(f"Sums of {degree} messages of {bits[1]} bits do not fit in 16 bits.")
    widths = bits[0], bits[1], (*bits, 15)[2]
    in_bytes = bytes_pay and ByteMinSum.fits(widths, degree)
    kind: type[FixedPointMinSum] = ByteMinSum if in_bytes else FixedPointMinSum
    return kind(widths, step, scale, offset, check_clip)
