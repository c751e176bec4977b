"""Find a density's modes: every peak that a climb reaches is covered, negligible, or objected to.

As in multi-level single linkage (Rinnooy Kan and Timmer, 1987), rounds of climbs go on until one
finds nothing new, and only a point that the known modes do not explain is explored.
"""

import math

import numpy as np

from ..core.logspace import log_sum
from ..core.status import NONE, Objection
from .chains import Chains
from .envelope import Points
from .exploration import Mode, ThinRidge, explore, grain
from .multistart import SHORTEST, Climbs, Multistart
from .target import Fault

_MAX_SEARCHES = 12  # Rounds of climbs. If the last still finds modes, there are too many to list.
_FREE_REPEATS = 4  # Starts that may lead back to a known mode before one must show its mass first.
_MAX_REPEATS = 24  # Of starts that seem to hold mass, yet lead back: the envelopes miss something.
_MAX_DISMISSALS = 16  # In a row, of the highest and furthest peaks. The rest are then let go too.
_NEGLIGIBLE = math.log(1e4)  # A mode this much lighter than the total is lost in any error bar.
_SLIDE = 1.5  # Nats for each dimension. A normal lies 0.5 below its peak, and a Cauchy 1.4.
_SNAPSHOTS = 4  # Of a population that leads back. Climbs that end among them would do so too.
_STRAYS = 0.15  # A population with a smaller share outside the known modes is one of them.

_TOO_MANY = "There are more modes than can be listed. Integrate over a part of the space at a time."
_UNCOVERED = (
    "Climbs keep ending at high points that the fitted modes do not cover, as on a long curved "
    "ridge. More calls would not help. Other variables, in which the ridge is straighter, would."
)


def _max_modes(dim: int) -> int:
    """Each step of the estimate costs `dim²` for every mode."""
    return 256 if dim <= 4 else 64 if dim <= 16 else 32


class ModeSearch:
    """Holds the modes found so far, so that a run that is cut short still has them."""

    def __init__(self, chains: Chains):
        self.chains, self.target = chains, chains.target
        self.search = Multistart(self.target)
        self.found: list[Mode] = []
        self.doubts = NONE
        self.remarks: tuple[str, ...] = ()
        self._repeats = 0
        self._passed: list[Mode] = []  # Populations on their way back to a known mode.
        self._shortfall = 0.0  # The most by which a mode's mass has exceeded the guess at it.

    @property
    def _settled(self) -> list[Mode]:
        return [mode for mode in self.found if mode.settled]

    @property
    def _log_mass(self) -> float:
        return float(log_sum(np.array([-np.inf, *(mode.log_mass for mode in self._settled)])))

    def modes(self) -> list[Mode]:
        """Those that matter. Chains can be slow to leave a high place that holds no mass."""
        heavy = [mode for mode in self.found if mode.log_mass > self._log_mass - 2 * _NEGLIGIBLE]
        return [mode for mode in heavy if mode.settled or not self._is_idle(mode)]

    def run(self, hints: Points) -> None:
        for round_ in range(_MAX_SEARCHES):
            self.target.budget.show("looking for modes")
            known = len(self.found)
            samples = np.concatenate([hints[:0], *(mode.samples for mode in self.modes())])
            starts = self.search.starts(hints if round_ == 0 else hints[:0], samples)
            if len(starts) and len((peaks := self.search.ascend(starts)).values):
                self._cover(peaks, at_peaks=True)
            elif round_ == 0:
                if len(self.target.undefined):
                    raise Fault(self.target.undefined[0])
                return
            if round_ == 1 and not self.doubts:
                # A wide mode has no peak of its own if a narrow one stands on it.
                self._cover(Climbs.join(self.search.trail), at_peaks=False)
            least = self._log_mass - _NEGLIGIBLE
            news = any(mode.settled and mode.log_mass > least for mode in self.found[known:])
            if self.doubts or (round_ > 0 and not news):
                break
        else:
            self._give_up(_TOO_MANY)
        if not all(mode.settled for mode in self.modes()):
            self.doubts |= Objection.POOR_MIXING

    def _give_up(self, remark: str) -> None:
        self.doubts |= Objection.UNRESOLVED
        self.remarks = (remark,)

    def _log_roof(self, points: Points, passed: bool = False) -> np.ndarray:
        """With `passed`, also over the places from which chains have led back, such as a neck."""
        covers = self._settled + self._passed * passed
        roofs = [np.full(len(points), -np.inf), *(mode.log_roof(points) for mode in covers)]
        return log_sum(np.array(roofs), 0)

    def _is_known(self, mode: Mode) -> bool:
        return bool(np.mean(mode.log_target > self._log_roof(mode.samples)) < _STRAYS)

    def _is_idle(self, mode: Mode) -> bool:
        return mode.log_mass < self._log_mass - _NEGLIGIBLE or self._is_known(mode)

    def _guess_mass(self, point: np.ndarray, value: float) -> tuple[float, np.ndarray]:
        """Laplace's approximation from widths along the axes, so too low on an oblique ridge."""
        reaches = self.search.reaches(point, value)
        if np.any(reaches.max(0) <= np.maximum(grain(point), SHORTEST)):
            return -np.inf, reaches  # A spike one float wide is made by rounding.
        return value + float(np.log(reaches.sum(0)).sum()), reaches

    def _first_start(self, peaks: Climbs) -> tuple[np.ndarray, float]:
        """The heaviest of some high points along the climbs. The top may be a funnel's neck."""
        options = [
            (climbs.points[i], climbs.values[i])
            for climbs in [peaks, *self.search.trail]
            for i in np.argsort(-climbs.values)[[0, len(climbs.values) // 10]]
        ]
        return max(options, key=lambda option: self._guess_mass(*option)[0])

    def _cover(self, climbs: Climbs, at_peaks: bool) -> None:
        """Add modes until they cover these points."""
        points, values, dim = climbs.points, climbs.values, self.target.dim
        if not self.found:
            start, value = self._first_start(climbs)
            self._explore(start, value, *self._guess_mass(start, value))
        roof, untried = self._log_roof(points, passed=True), np.ones(len(points), bool)
        distances = np.full(len(points), np.inf)
        repeats = dismissals = 0
        while dismissals < _MAX_DISMISSALS and (at_peaks or repeats < _FREE_REPEATS):
            heaviest = max(self._settled, key=lambda mode: mode.log_mass, default=None)
            # To matter, a point this low would need a mode e^10 times wider in every direction.
            floor = np.median(heaviest.log_target) - 20 - 10 * dim if heaviest else -np.inf
            waiting = untried & (values > roof) & (climbs.converged | (values > floor))
            if not waiting.any() or (self.doubts and not heaviest):
                return
            if len(self.found) >= _max_modes(dim) or self._repeats >= _MAX_REPEATS:
                self._give_up(_UNCOVERED if self._repeats >= _MAX_REPEATS else _TOO_MANY)
                return
            # The highest point is the likeliest to matter, and the furthest to be new.
            merit = values if at_peaks else values - roof
            best = np.argmax(
                np.where(waiting, distances if (repeats + dismissals) % 2 else merit, -np.inf)
            )
            guess, reaches = self._guess_mass(points[best], values[best])
            offsets = points - points[best]
            distances = np.minimum(distances, np.linalg.norm(offsets, axis=1))
            untried &= np.max(np.abs(offsets) / reaches.max(0), axis=1) > 0.25
            # Until that has proved a waste, allow for a ridge e^3 times longer in every direction.
            benefit = 3 * dim if self._repeats < _FREE_REPEATS else 0
            if guess + self._shortfall + benefit < self._log_mass - _NEGLIGIBLE:
                dismissals += 1
            elif mode := self._explore(points[best], values[best], guess, reaches):
                roof, dismissals = np.logaddexp(roof, mode.log_roof(points)), 0
            else:
                repeats += 1
                roof = self._log_roof(points, passed=True)

    def _explore(
        self, point: np.ndarray, value: float, guess: float, reaches: np.ndarray
    ) -> Mode | None:
        """The new mode that chains from this point settle in, if they do."""
        self.target.budget.show(f"exploring mode {len(self.found) + 1}")
        start, way = self.search.inside(point, value, reaches), list[Mode]()

        def pointless(mode: Mode) -> bool:
            """The chains are in a known mode, or sliding out of a high place that has no mass."""
            way.append(mode)
            sliding = np.median(mode.log_target) < value - _SLIDE * (1 + len(point))
            return self._is_idle(mode) if sliding else self._is_known(mode)

        try:
            mode = explore(self.chains, start, reaches.max(0), pointless)
        except ThinRidge:
            if not self._settled:
                raise
            mode = None
        if mode is None and guess + self._shortfall >= self._log_mass - _NEGLIGIBLE:
            self.doubts |= Objection.STUCK
        if mode is not None and not pointless(mode):
            self.found.append(mode)
            if mode.settled:
                if value > np.median(mode.log_target) - 1:
                    self._shortfall = max(
                        self._shortfall, min(mode.log_mass - guess, 3 * len(point))
                    )
                return mode
            # It has cost as much as many repeats.
            self._repeats += _MAX_REPEATS // 3
        elif mode is not None:
            self._passed += way[:: max(len(way) // _SNAPSHOTS, 1)]
        self._repeats += 1
        return None
