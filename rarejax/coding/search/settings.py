"""The thresholds of the search, each with its reason. None depends on the clock."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class GraphSettings:
    """The search of the Tanner graph, which runs no decoder."""

    width: int = 48
    """Bits in a set and its neighbours. A pattern's cost in the mixture's density grows with it."""
    long_width: int = 128
    """The same for a long code, and for one whose sets take in many bits of degree 1."""
    least_lone: float = 0.1
    """The share of bits of degree 1 that makes it such a code."""
    long_code: int = 4096
    """Bits. Stern's search is cubic in the length, so in longer codes only grown sets find
    codewords. And the decoder can try only one image of a set, even if it lacks the symmetry."""
    largest_grown: int = 16
    """The beam's largest set. Larger ones come from the bits that the decoder leaves wrong."""
    children: int = 2_500_000
    """Sets that the beam looks at for each size: about a tenth of a second's work."""
    beam_per_bit: int = 20
    """A short code has few good sets, so its beam is this many for each bit, and `kept`."""
    kept: int = 8000
    """Sets of each size that become candidates. The decoder cannot try many more."""
    least_chained: float = 0.5
    """Bits of degree 1 or 2 for each check. With fewer, the beam follows their short chains."""
    chain_penalty: float = 2.5
    """An unsatisfied check costs this many bits there, so chains of up to twice that are closed."""
    longest_link: int = 3
    """Degree-2 bits between a set and the next bit that joins it. Longer chains come by closing."""
    growing_checks: int = 3
    """Unsatisfied checks at which a set may grow. A larger set mends most of them, so a few do."""
    most_pillars: int = 8
    """Bits of such a set that lie on no chain."""
    chained_children: int = 1_000_000
    """Sets that this beam looks at for each number of pillars: about a second's work."""
    chained_kept: int = 2000
    """Sets for each number of pillars that become candidates."""
    codeword_rounds: tuple[int, int] = (8, 100)
    """For a decoder with trapping sets, and for one that errs only towards codewords."""
    codewords: tuple[int, int] = (1000, 8000)
    """The most that are kept, likewise."""
    largest_stopping: int = 40
    """Stopping sets are larger than trapping sets, and cheaper to grow."""
    stopping_searches: int = 5
    """Each takes a second or so, with new random ties."""
    stopping_gain: float = 0.05
    """A search that adds a smaller share of the smallest sets has found about all."""


@dataclasses.dataclass(frozen=True)
class TrialSettings:
    """How the decoder's trials are shared out. Work is in updates of an edge."""

    usual_work: float = 4e9
    """If every trial failed. Most decode at once, so it takes a second or two."""
    most_work: float = 3e10
    """For long codes, which would otherwise get `fewest_trials`."""
    long_trials: int = 8192
    """But never fewer than these, or too few classes would be sampled."""
    fewest_trials: int = 32_768
    """Enough to sample a few hundred classes and screen the best."""
    most_trials: int = 200_000
    """More find nothing new in a code so short that it can afford them."""
    share_of_limit: float = 0.2
    """Of a limit on frames, so that most are left for the estimate."""

    sampling_share: float = 1 / 3
    """Of the trials, to measure a few members of each class."""
    screening_share: float = 1 / 6
    """One trial for each other member of the classes that matter."""
    harvest_share: float = 1 / 24
    """New sets among the bits left wrong. Many of them fail, and so need several trials."""
    image_share: float = 1 / 12
    """Images of the leading sets under a symmetry of the graph that the decoder lacks."""
    copy_share: float = 1 / 4
    """Isomorphic copies of the leading sets."""
    instanton_share: float = 1 / 64
    """Starts in each round of the search for instantons. Each takes a trial for each bit."""

    sampled: int = 4
    """Members of a class that decide whether the others are tried."""
    unsatisfied_penalty: float = 2.0
    """Untried sets rank by a + this × b: a check that is unsatisfied pulls like about two bits."""
    recurrence_bonus: float = 4.0
    """Less this × the log of the times that the decoder ended on the set."""
    least_class: float = 1e-7
    """A class whose samples are this much less likely than the best is not screened."""
    negligible: float = 3e-5
    """Of one pattern's probability over that of all: thousands of them would add a few percent."""
    most_images: int = 32_768
    """Components that one step adds, the likeliest first. No mixture holds more."""
    own_group: int = 64
    """An orbit with this many images draws failures enough to be tuned apart from its class."""
    overshoot: float = 1.15
    """A first guess errs this far outwards, since a trial that fails says more."""
    copied_classes: int = 5
    """Each search for copies takes up to a second."""
    smallest_copied: int = 7
    """The beam finds all the smaller sets by itself."""
    least_merit: float = 0.1
    """Of the best class's, for a class to be worth a search for copies."""
    leading_loss: float = 0.003
    """The share of the probability whose sets' images are not tried."""
    swing: int = 6
    """Last iterations in which to look for wrong bits: most oscillations are shorter."""
    harmful: float = 0.8
    """Standard deviations. A set's own bits lie further out; few of those that it misleads do."""
    outlier_energy: float = 8.0
    """The mean square of the noise on bits that stand out enough to give a direction."""
    directions: int = 256
    """Such directions that are tried at once."""


GRAPH, TRIALS = GraphSettings(), TrialSettings()
