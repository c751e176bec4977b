"""The thresholds of training, each with its reason."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class TrainingSettings:
    """All but the share of time are counts or ratios, so that a seed fixes every round."""

    rounds: int = 12
    """If no limit is given. On codes of some 500 bits, later rounds gain little."""
    training_share: float = 0.75
    """Of a limit on time. The rest measures the rates before and after."""

    # Descent.
    lanes: int = 32
    """Frames in one backward pass. With fewer, XLA does not vectorize it."""
    passes: int = 2
    """In a step. Not the number of workers, on which no result may depend."""
    steps_between_looks: int = 32
    """The fast decoder then finds again which frames are hard,"""
    candidates: int = 1024
    """among this many: about as many as those steps use."""
    learning_rate: float = 0.02
    """Of the default Adam: a weight can cross its useful range in the first round."""
    settling_steps: int = 250
    """After these the rate has halved. It falls as one over the steps, so no end is assumed."""
    decay: float = 2.0
    """Of all but a table's own curve. Without it their noise adds up over the rounds."""
    first_stage: float = 0.4
    """The share of the iterations that keep their start (Kwak et al., 2023). The loss would teach
    them to begin gently, which suits the waterfall and about doubles the floor."""
    knots: tuple[float, ...] = (0, 0.2, 0.55, 1)
    """Of the curve through the later iterations. Weights change fastest where that stage begins."""
    paces: tuple[float, ...] = (1, 0.5, 0.5, 0.3)
    """Of a table's curve, each block's curve, each iteration and each entry. The fewer weights
    share a parameter, the noisier is its gradient."""

    # The loss.
    softness: float = 0.05
    """A bit counts as partly wrong under this share of the mean size of a posterior. At 0.15 the
    right bits outweigh the wrong ones, and unsatisfied checks are trained into silence."""
    sharpness: float = 4.0
    """An iteration with half the errors of another has 2 to this power times its say."""
    discount: float = 0.8
    """For each iteration that a derivative passes. At 0.95 their sizes span six decades."""

    # The frames.
    fall_between_searches: float = 0.1
    """Once the rate has fallen to this, patterns that were dropped as too light may lead."""
    failures: int = 1024
    """New ones from the mixture in each round. Splitting adds two batches of its own."""
    close_call: float = 0.5
    """A draw that needed this share of the iterations is kept too. Without such frames nothing
    would show what a step breaks, and each round would only trade one failure for another."""
    most_draws: int = 32_768
    """For them, or for the waterfall's: about what the round's search costs."""
    remembered: int = 2048
    """The hardest frames of earlier rounds, so that what was mended stays so."""
    most_floats: int = 2**24
    """In those frames, which every checkpoint holds."""
    tempering: float = 0.6
    """Importance weights are raised to this power, or a few dozen frames would hold them all."""
    hardness: float = 2.0
    """A frame is drawn as the share of the iterations that it needs, to this power."""
    relapse: float = 0.02
    """About the chance that a mended frame fails again after a few steps."""

    # The first stage's failures.
    chains: int = 4096
    """Markov chains that stay among them: about as many frames as a round's steps use."""
    moves: int = 12
    """In a round. The later iterations are chaotic, so a few moves make a new frame for them."""
    first_draws: int = 2048
    """For each step of a round, to choose the chains' starts from. Some fifty count as one."""
    first_work: float = 3e10
    """The most that they may cost if all fail, in updates of an edge: about a minute."""
    remainder_shares: tuple[float, float] = (0.1, 0.6)
    """The least and the most of them that go to splitting."""
    countable: int = 100
    """If so many still fail at the end, they judge and guide a round better than a search does."""

    # The waterfall.
    waterfall_rate: float = 0.03
    """It is kept at the first noise level where this share of frames fails: cheap to count."""
    usual_scale: float = 0.75
    """That is, with this scale. The start may be far worse than the decoder will be."""
    waterfall_failures: int = 1500
    """Counted in each round. The floor moves by twice the error of this count, or more."""
    scales: tuple[float, ...] = (0.625, 0.6875, 0.75, 0.8125, 0.875, 0.9375, 1)
    """The best of these single scales is the waterfall's yardstick."""
    waterfall_loss: float = 1.25
    """The most that a result's rate may be over the yardstick's: about 0.03 dB in a short code."""
    waterfall_aim: float = 1.2
    """Its share of the frames rises above this and falls below, so that most rounds qualify."""
    waterfall_shares: tuple[float, float, float] = (0.125, 0.25, 0.75)
    """The least, the first and the most."""

    doubt: tuple[float, float] = (1.5, 1.05)
    """A later round is preferred within this factor of the rough rate, if searched or counted."""


SETTINGS = TrainingSettings()
