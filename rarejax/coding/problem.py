"""One code, decoder and channel, with batch sizes that suit them."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from ..core.event import AbstractEvent
from ..runner import memory
from ..runner.devices import on_cpu
from .codes.code import Code
from .failure import DecodingFailure, ErrorsByIteration, Guided, syndrome_hashes

# A frame that is stuck for this long shows its trapping set, so the search decodes no further.
SEARCH_ITERATIONS = 100
_NOISE_COST = 6  # Making a bit's noise and LLR, in updates of an edge.
_ACCELERATOR_CORES = 32  # A guess: none was measured.
# What a frame may hold on an accelerator, in floats: messages and their intermediates for each
# edge; noise, LLRs, posteriors and a chain's states for each bit. See docs/devices.md.
_FLOATS_PER_EDGE, _FLOATS_PER_BIT = 8, 16


def cores_in_a_worker() -> int:
    """How many CPU cores one worker is taken to be worth."""
    return 1 if on_cpu() else _ACCELERATOR_CORES


@dataclasses.dataclass(frozen=True)
class Problem:
    code: Code
    event: DecodingFailure

    @property
    def counted_event(self) -> AbstractEvent:
        """The event for direct simulation, which can afford errors after each iteration too."""
        return self.by_iteration(None) if self.reports_iterations else self.event

    @property
    def reports_iterations(self) -> bool:
        return self.event.decoder.traits().reports_iterations and self.event.is_any_error

    def by_iteration(self, bit: int | None) -> ErrorsByIteration:
        if not self.event.tells_undetected:
            return ErrorsByIteration(self.event, bit)
        hashes = jnp.asarray(syndrome_hashes(self.code).astype(np.uint32))
        return ErrorsByIteration(self.event, bit, hashes)

    @property
    def scored_event(self) -> AbstractEvent:
        """The event for splitting."""
        traits = self.event.decoder.traits()
        unstopping = traits.can_stop_early and not traits.stops_early
        return Guided(self.event) if unstopping else self.event

    @property
    def iteration_cost(self) -> int:
        """The work of one decoder iteration, in updates of an edge."""
        return self.event.decoder.traits().iteration_cost or self.code.edges

    @property
    def frame_cost(self) -> int:
        """The same for a frame that fails, with its noise."""
        return self.iteration_cost * self.event.decoder.traits().iterations + self.noise_cost

    @property
    def noise_cost(self) -> int:
        return _NOISE_COST * self.code.n

    @property
    def shared_batch(self) -> int:
        """The frames in a batch of `auto`, which is also the most chains in a population.

        A larger one wastes less on its slowest frames, but makes the pilot dearer.
        """
        least = 128 if self.code.n <= 32_768 else 64
        return max(self.frames_for(6e6, 1, 512), memory.halved(least))

    @property
    def noisiness(self) -> float:
        """Rises with the noise level, on one kind of channel."""
        return self.event.channel.noisiness(self.code.n)

    def frames_for(self, work: float, least: int, most: int) -> int:
        """The power of two of failing frames that is about this much work, within the limits.

        `work` and `most` are for a CPU core. An accelerator gets more of both, to fill it.
        """
        cores = cores_in_a_worker()
        frames = 2 ** round(math.log2(cores * work / self.frame_cost))
        return memory.halved(int(min(max(frames, least), cores * most, self.batch)))

    @property
    def batch(self) -> int:
        """The most frames to hold at once."""
        n, edges = self.code.n, self.iteration_cost
        if on_cpu():  # Larger buffers would be paged in afresh each time.
            frames, most = 2**20 / max(n, edges / 8), 2**15
        else:  # More would only delay the first result.
            floats = _FLOATS_PER_EDGE * edges + _FLOATS_PER_BIT * n
            frames, most = memory.for_a_batch() / (4 * floats), 2**17
        return min(2 ** max(int(math.log2(frames)), 5), most)
