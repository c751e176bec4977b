"""One code, decoder and channel, with batch sizes that suit them."""

import dataclasses
import math

from ..runner.devices import on_cpu
from .code import Code
from .decoding.exact import BitwiseMap
from .failure import DecodingFailure


@dataclasses.dataclass(frozen=True)
class Problem:
    code: Code
    event: DecodingFailure

    @property
    def iteration_cost(self) -> int:
        """The work of one decoder iteration, in updates of an edge."""
        decoder = self.event.decoder
        return self.code.edges + (8 * decoder.states if isinstance(decoder, BitwiseMap) else 0)

    @property
    def frame_cost(self) -> int:
        """The same for a frame that fails, with its noise."""
        return self.iteration_cost * getattr(self.event.decoder, "iterations", 1) + 6 * self.code.n

    def frames_for(self, work: float, least: int, most: int) -> int:
        """The power of two of failing frames that is about this much work, within the limits.

        An accelerator gets more, to fill it.
        """
        frames = work / self.frame_cost * (1 if on_cpu() else 32)
        return int(min(max(2 ** round(math.log2(frames)), least), most, self.batch))

    @property
    def batch(self) -> int:
        """The most frames to hold at once."""
        floats = 2**22 if on_cpu() else 2**26
        return min(
            2 ** max(int(math.log2(floats / max(self.code.n, self.iteration_cost / 8))), 5), 2**15
        )
