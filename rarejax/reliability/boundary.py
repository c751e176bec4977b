"""How a probability changes when parameters move the boundary of the failure set.

The change is an integral over the boundary, of the density times the boundary's speed. Take a
failure, a random line through it, and a window of that line. The failure lies in a segment of the
window that fails throughout, and the normal mass of that segment is known in closed form. If an end
of the segment is on the boundary, its density over that mass, times its speed, is one term. The
mean term over all failures is d log P / d parameter. This is conditional Monte Carlo (Fu and Hu,
1997) on the lines of line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004).

Nothing is smoothed, so there is no bandwidth. Only the sign of the limit state defines the terms,
so its units and its shape away from the boundary do not matter. The one bias is from a safe gap
that lies wholly inside a window, and it falls as the cube of the window's length.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from .parameters import Parameters

Points = Float[np.ndarray, "points dim"]
Margin = Callable[[Points], Float[np.ndarray, " points"]]

_WINDOW = 0.5  # In σ, for an error of 5 %. On a sphere of 100 inputs its bias is under 0.3 %.
_RAMP = 0.25  # Of the window. An end this near the window's edge counts less, or 1 / mass explodes.
_PROBES = 3  # Further random directions at each end, to tell whether the line is nearly tangent.
_TOLERANCE = 1e-4  # Of a segment's length, to which its ends are found.
_STRAIGHT = 0.02  # Two neighbouring differences that agree this well show a smooth margin.
_FINER = 30  # Further bisections where only signs can be used, down to the digits of a float64.
_SHIFT_BISECTIONS = 12  # They find the log of a shift to 0.3 %.
_LONGEST_SHIFT = 50  # In tolerances. A step that moves the boundary further is shortened,
_SHORTENING, _SHORTENINGS = 32, 8  # by this factor, and at most so many times.


def calls_for_a_failure(parameters: Parameters) -> int:
    """About the most that `boundary_terms` makes for each failure, where the margin is smooth."""
    return 24 + _PROBES + (1 if parameters.differentiable else parameters.size)


@dataclasses.dataclass(frozen=True)
class _Ends:
    """Points that fail, and are safe a `width` further along the unit vectors `outwards`."""

    points: Points
    outwards: Points
    width: Float[np.ndarray, " points"]
    inside: Float[np.ndarray, " points"]  # The margin at each point.
    rise: Float[np.ndarray, " points"]  # Its rise over the width, or NaN if it is not smooth.

    def select(self, rows: np.ndarray) -> "_Ends":
        return _Ends(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    def fails(self, margin: Margin, distances: np.ndarray) -> np.ndarray:
        return margin(self.points + distances[:, None] * self.outwards) <= 0

    def sharpened(self, margin: Margin) -> "_Ends":
        """With the points that are not smooth moved right up to the boundary."""
        rough, points = self.select(rows := np.isnan(self.rise)), self.points.copy()
        distances = np.zeros(len(rough.points))
        for halving in range(1, _FINER + 1):
            trial = distances + rough.width / 2**halving
            distances = np.where(rough.fails(margin, trial), trial, distances)
        points[rows] += distances[:, None] * rough.outwards
        return dataclasses.replace(self, points=points)

    def shifts(self, changed: Callable[[np.ndarray], Margin]) -> np.ndarray:
        """How far outwards the boundary lies after a small change. NaN if that is too far to tell.

        `changed(rows)` is the margin after the change, for the points in these rows.
        """
        shifts, smooth = np.zeros(len(self.points)), ~np.isnan(self.rise)
        own = self.select(rows := np.flatnonzero(smooth))
        shifts[rows] = (own.inside - changed(rows)(own.points)) / own.rise * own.width

        own = self.select(rows := np.flatnonzero(~smooth))
        least = 4 * own.width / 2**_FINER
        grown, shrunk = own.fails(changed(rows), least), ~own.fails(changed(rows), -least)
        own, rows, signs = own.select(moved := grown | shrunk), rows[moved], 2 * grown[moved] - 1
        low, high = np.log(least[moved]), np.log(own.width / _TOLERANCE / 4)
        lost = own.fails(changed(rows), signs * np.exp(high)) == (signs > 0)
        for _ in range(_SHIFT_BISECTIONS):
            middle = (low + high) / 2
            beyond = own.fails(changed(rows), signs * np.exp(middle)) == (signs > 0)
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        shifts[rows] = np.where(lost, np.nan, signs * np.exp((low + high) / 2))
        return shifts


def _segment_ends(
    rng: np.random.Generator, margin: Margin, failures: Points, lines: Points, window: float
) -> tuple[np.ndarray, _Ends, np.ndarray]:
    """The segments' ends that lie on the boundary, with their failures' rows and their weights."""
    count, sides = len(failures), np.array([[-1.0], [1.0]])
    edges = window * np.abs(rng.random(count) - [[0], [1]])  # Distances, backwards and forwards.

    def at(distances: np.ndarray, chosen: np.ndarray) -> Points:
        return (
            failures[np.nonzero(chosen)[1]]
            + (sides * distances)[chosen][:, None] * (lines[np.nonzero(chosen)[1]])
        )

    beyond = margin(at(edges, np.ones((2, count), bool))).reshape(2, count)
    crossed = ~(beyond <= 0)
    inner, outer, inside = np.where(crossed, 0, edges), edges.copy(), np.full((2, count), np.nan)
    for _ in range(64):
        lengths = np.where(crossed.all(axis=0), outer.sum(axis=0), window)
        if not (open_ := outer - inner > _TOLERANCE * lengths).any():
            break
        middle, values = (inner + outer) / 2, np.full((2, count), np.nan)
        values[open_] = margin(at(middle, open_))
        for bound, known, own in ((inner, inside, values <= 0), (outer, beyond, ~(values <= 0))):
            bound[open_ & own], known[open_ & own] = middle[open_ & own], values[open_ & own]
    unknown = crossed & np.isnan(inside)
    inside[unknown] = margin(at(inner, unknown))

    width, rise = (outer - inner)[crossed], (beyond - inside)[crossed]
    deeper = inside[crossed] - margin(at(2 * inner - outer, crossed))
    rise[~(np.abs(rise - deeper) <= _STRAIGHT * rise) | ~np.isfinite(rise)] = np.nan
    (side, rows), places = np.nonzero(crossed), np.sum(failures * lines, 1) + sides * inner
    ends = _Ends(at(inner, crossed), sides[side] * lines[rows], width, inside[crossed], rise)

    low, high = np.where(places.sum(axis=0) > 0, -places[::-1], places)[:, rows]
    high = np.maximum(high, low + width)
    log_masses = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    hazards = np.exp(-(places[crossed] ** 2) / 2 - log_masses) / np.sqrt(2 * np.pi)
    room = (inner + edges[::-1])[crossed] / window  # Uniform, since the window is placed at random.
    return rows, ends, hazards * np.minimum(room / _RAMP, 1) / (1 - _RAMP / 2)


def boundary_terms(
    rng: np.random.Generator,
    parameters: Parameters,
    failures: Points,
    centres: Points,
    rel_error: float,
) -> Float[np.ndarray, "points parameters"]:
    """A row for each failure, whose mean under the law of failures is the boundary's part.

    Half of each line's direction is random, and half lies along the `centres` of the failure
    regions, where lines meet the boundary soonest. They change only the variance.
    """
    terms, dim = np.zeros((len(failures), parameters.size)), failures.shape[1]

    def directions(count: int) -> Points:
        lines = rng.standard_normal((count, dim)) / np.sqrt(dim)
        lines += rng.standard_normal((count, len(centres))) @ centres
        return lines / np.linalg.norm(lines, axis=1, keepdims=True)

    margin, window = parameters.margin, _WINDOW * min(rel_error / 0.05, 1) ** (1 / 3)
    rows, ends, weights = _segment_ends(rng, margin, failures, directions(len(failures)), window)
    ends = ends.sharpened(margin)

    # A line that grazes the boundary has a huge speed along it. So the lines through a point share
    # its term by their squared cosines, as the power heuristic does (Veach and Guibas, 1995).
    squares = np.ones(len(rows))
    for _ in range(_PROBES):
        steps = directions(len(rows)) * ends.width[:, None] / 4
        shifts = ends.shifts(lambda own, steps=steps: lambda x: margin(x + steps[own]))  # type: ignore[misc]
        squares += np.nan_to_num(4 * shifts / ends.width, nan=1 / _TOLERANCE) ** 2
    slants = np.sqrt(squares / (1 + _PROBES))
    np.add.at(terms, rows, (weights / slants**2)[:, None] * _speeds(parameters, ends, slants))
    return terms


def _speeds(
    parameters: Parameters, ends: _Ends, slants: np.ndarray
) -> Float[np.ndarray, "points parameters"]:
    """The outward speed of each end along its line, for each parameter."""
    speeds, smooth = np.zeros((len(slants), parameters.size)), ~np.isnan(ends.rise)
    waiting, own = np.ones(speeds.shape, bool), ends.select(smooth)
    if (slopes := parameters.slopes(own.points, own.inside, own.rise)) is not None:
        known = waiting[smooth] & np.isfinite(slopes)
        speeds[smooth] = np.where(known, -slopes * (own.width / own.rise)[:, None], 0)
        waiting[smooth] &= ~known
    for number in np.flatnonzero(waiting.any(axis=0)).tolist():
        rows, step = np.flatnonzero(waiting[:, number]), parameters.steps[number]
        for turn in range(_SHORTENINGS):
            own, moved = ends.select(rows), parameters.margin_after(number, step)
            shifts = own.shifts(lambda _, moved=moved: moved)  # type: ignore[misc]
            speeds[rows, number] = np.nan_to_num(shifts) / step
            far = ~(np.abs(shifts) <= _LONGEST_SHIFT * own.width * slants[rows])
            if not far.any():
                break
            rows, step = rows[far], step / _SHORTENING
            if turn == 0 and far.mean() > 0.5 and len(far) > _SHORTENING:
                parameters.steps[number] = step
        else:
            parameters.jumping.add(number)
    return speeds
