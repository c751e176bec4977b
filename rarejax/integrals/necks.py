"""Components for the neck of a funnel (Neal, 2003), fitted by multilevel splitting down it.

Data bound a hierarchical model's scale from above, so a fit to the whole funnel shrinks too slowly.
Chains do not enter a neck that the envelope misses, so neither would backward runs reveal it, and
the per cent or two of the mass that lies there would be lost without a sign.
"""

import numpy as np

from .chains import Chains
from .envelope import Envelope
from .exploration import Mode
from .fitting import fit_funnel

_FUNNEL = 1.0  # Log volume for each deviation of a scale coordinate, above which it has a neck.
_KEPT, _LEVELS = 0.25, 6  # Each level keeps this share, so the last has under 1 % of the mass.
_POOLED = 3  # Levels in one fit. A single one is too short to show how the scale changes.
_MOVES = 32  # At a level: enough to part the four copies of each survivor.
_STEP_SIZE = 0.5  # The envelope is about twice as wide as the next level.


def _inward_directions(envelope: Envelope) -> list[np.ndarray]:
    """For each coordinate that sets the component's scale, the unit vector that narrows it."""
    directions = []
    for variate, slope in enumerate(envelope.coupling[0].sum(1)):
        if abs(slope) > _FUNNEL:
            # The root is triangular in the variates' order, so this row ends at this variate.
            own = (envelope.root[0, :, variate] != 0) & ~envelope.root[0, :, variate + 1 :].any(1)
            directions.append(-np.sign(slope) * own)
    return directions


def neck_components(chains: Chains, mode: Mode) -> list[Envelope]:
    """None if the mode is not a funnel."""
    components = []
    for inwards in _inward_directions(mode.envelope):
        samples, guide, levels = mode.samples, mode.envelope, []
        for _ in range(_LEVELS):
            depth = np.quantile(samples @ inwards, 1 - _KEPT)
            starts = chains.target.rng.choice(samples[samples @ inwards >= depth], chains.count)
            runs = chains.move(guide, _MOVES, _STEP_SIZE, starts, np.append(inwards, depth))
            samples = runs.positions
            if len(np.unique(samples, axis=0)) < chains.count / 2:
                break
            levels.append(samples)
            guide = fit_funnel(np.concatenate(levels[-_POOLED:]), int(np.argmax(inwards != 0)))
            if len(levels) % _POOLED == 0:
                components.append(guide)
        if len(levels) % _POOLED:
            components.append(guide)
    return components
