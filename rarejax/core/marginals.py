"""Distributions of one variable as rising functions of a standard normal: x = F⁻¹(Φ(z)).

SciPy often takes `isf(q)` as `ppf(1 - q)`, which is infinite from 8.3 σ, and some of its quantiles
just stop rising. So each far quantile is checked against the distribution's own tail, and from the
first that disagrees the log of the tail is inverted instead.
"""

import abc
import contextlib
import functools
import numbers
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float
from scipy.special import log_ndtr, ndtr, ndtri_exp

REACH = 37.0  # In σ. A little further out, Φ underflows in float64.
_PER_SIGMA = 32  # Knots of a table.
_KNOTS = np.arange(int(REACH * _PER_SIGMA) + 1) / _PER_SIGMA  # Those of one side.
_BLOCKS = (4 * _PER_SIGMA, 8 * _PER_SIGMA, 16 * _PER_SIGMA)  # A slow `ppf` fails in an early one.
_BODY = 3.0  # Up to here SciPy is believed, since a gap or an atom would fail the check too.
_LOG_TAIL_TOLERANCE = 1e-4  # Far under the error of any estimate.
_INTEGRAL_TOLERANCE = 2e-3  # A density's integral must give the known tail this closely.
_ROUGH = 4e-3  # A fourth difference over the slope, at which a cubic is off by 1e-4 σ.
_STRETCH = np.expm1(np.linspace(0, 6.5, 4096))  # Fine enough for light tails, long for heavy.
_ATOMS = 2**15  # Listed on each side of a discrete median.
_SCIPY_REACH = 7.0  # Up to here 1 - q keeps four digits.
_KEPT_TABLES = 256  # For later calls, as in a loop over designs. A continuous one takes 20 kB.

_tables: dict[Hashable, "AbstractMarginal"] = {}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Law:
    """One set of names for SciPy's frozen distributions and its newer classes.

    A `side` is -1 for the lower tail and 1 for the upper.
    """

    def __init__(self, distribution: Any):
        self.distribution = distribution

    def _call(self, names: Sequence[str], x: Any) -> np.ndarray:
        """The first of these methods that exists. What it cannot compute is NaN."""
        for name in names:
            if hasattr(self.distribution, name):
                with contextlib.suppress(ArithmeticError, RuntimeError, ValueError), _quietly():
                    return np.asarray(getattr(self.distribution, name)(x), float)
        return np.full(np.shape(x), np.nan)

    def quantile(self, side: int, tail: Any) -> np.ndarray:
        return self._call(("ppf", "icdf") if side < 0 else ("isf", "iccdf"), tail)

    def log_tail(self, side: int, x: Any) -> np.ndarray:
        return self._call(("logcdf",) if side < 0 else ("logsf", "logccdf"), x)

    def log_density(self, x: Any) -> np.ndarray:
        return self._call(("logpdf",), x)

    def log_mass(self, x: Any) -> np.ndarray:
        return self._call(("logpmf",), x)

    def log_likelihood(self, x: Any) -> np.ndarray:
        """The log mass if the law is discrete, and else the log density."""
        masses = self.log_mass(x)
        return masses if np.any(masses > -np.inf) else self.log_density(x)

    def from_normal(self, noise: np.ndarray) -> np.ndarray:
        tails = ndtr(-np.abs(noise))
        return np.where(noise <= 0, self.quantile(-1, tails), self.quantile(1, tails))


class AbstractMarginal(abc.ABC):
    """A distribution as a function of a standard normal, in float64 on the host."""

    reach: tuple[float, float] = (REACH, REACH)
    """The σ below and above the median up to which it is right. Beyond, it stays as it is."""

    @abc.abstractmethod
    def __call__(self, noise: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The values with the same tail probabilities as `noise`."""


class Constant(AbstractMarginal):
    def __init__(self, value: float):
        self.value = value

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return np.full(np.shape(noise), self.value)


class Continuous(AbstractMarginal):
    """Cubics through a table of quantiles. Near a kink or a gap SciPy is asked each time."""

    def __init__(self, law: Law):
        (lower, low), (upper, high) = (_checked_quantiles(law, side) for side in (-1, 1))
        self.reach = (_KNOTS[len(lower) - 1], _KNOTS[len(upper) - 1])
        lower, upper = (np.pad(x, (0, len(_KNOTS) - len(x)), "edge") for x in (lower, upper))
        self.law, self.table = law, np.concatenate([lower[:0:-1], upper])
        with _quietly():
            rounding = 16 * np.spacing(np.abs(self.table[2:-2]))
            slope = np.diff(self.table)[2:-1] * _PER_SIGMA
            rough = np.pad(np.abs(np.diff(self.table, 4)) > _ROUGH * slope + rounding, 2)
        cells = np.arange(len(rough)) - (len(_KNOTS) - 1)
        self._rough = (rough | np.roll(rough, -1)) & (cells > 1 - low) & (cells < high - 2)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        noise = np.asarray(noise, float)
        knot, fraction = _cell(np, noise)
        values = _cubic(np, fraction, *(self.table[knot + k] for k in (-1, 0, 1, 2)))
        if (rough := self._rough[knot]).any():
            values = np.array(values)
            values[rough] = self.law.from_normal(noise[rough])
        return values


class Discrete(AbstractMarginal):
    """A step function: `atoms[i]` between `edges[i]` and `edges[i + 1]`."""

    def __init__(self, law: Law, median: float):
        listed = getattr(getattr(law.distribution, "dist", law.distribution), "xk", None)
        if listed is None:
            atoms = median + np.arange(-_ATOMS, _ATOMS + 1)
        else:  # The frozen distribution may have moved them.
            atoms = listed + (law.distribution.support()[0] - listed[0])
        log_masses = law.log_mass(atoms)
        possible = log_masses > log_ndtr(-REACH)
        outside = [
            np.nan_to_num(law.log_tail(side, end), nan=-np.inf, neginf=-np.inf)
            if listed is None and possible[index]
            else -np.inf
            for side, index, end in ((-1, 0, atoms[0] - 1), (1, -1, atoms[-1]))
        ]
        self.law, self.atoms, log_masses = law, atoms[possible], log_masses[possible]
        below = np.logaddexp.accumulate(np.append(outside[0], log_masses))
        above = np.logaddexp.accumulate(np.append(outside[1], log_masses[::-1]))[::-1]
        self.edges = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
        low, high = np.clip(np.abs(self.edges[[0, -1]]), _SCIPY_REACH, REACH)
        self.reach = (low, high)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        if len(self.atoms) == 2 and np.all(np.isinf(self.edges[[0, 2]])):  # Quicker than a search.
            return np.where(noise > self.edges[1], self.atoms[1], self.atoms[0]).astype(float)
        noise = np.clip(noise, -self.reach[0], self.reach[1])
        values = np.array(self.atoms[np.searchsorted(self.edges[1:-1], noise)], float)
        if (unlisted := (noise < self.edges[0]) | (noise > self.edges[-1])).any():
            values[unlisted] = self.law.from_normal(noise[unlisted])
        return values


def _cell(xp: Any, noise: Any) -> tuple[Any, Any]:
    """The knot at or below each value in a table of both sides, and the way to the next."""
    middle = len(_KNOTS) - 1
    place = xp.clip(noise * _PER_SIGMA, 1 - middle, middle - 2)
    cell = xp.floor(place)
    return cell.astype("int32") + middle, place - cell


def _cubic(xp: Any, t: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    bend = (2 - t) * ((a - b) + (c - b)) + (1 + t) * ((b - c) + (d - c))
    return xp.clip(b + t * (c - b) + t * (t - 1) / 6 * bend, b, c)


def _checked_quantiles(law: Law, side: int) -> tuple[np.ndarray, int]:
    """Quantiles from the median outwards as far as they are known, and how many are SciPy's."""
    bound, values = float(law.quantile(side, 0.0)), np.zeros(0)
    for knots in np.split(_KNOTS, _BLOCKS):
        x = law.quantile(side, ndtr(-knots))
        with _quietly():
            good = (np.abs(x) < 1e300) & _match_the_tail(law, side, knots, x, bound)
        values = np.append(values, x[np.logical_and.accumulate(good)])
        if not good.all():
            break
    if len(values) <= _BODY * _PER_SIGMA:
        raise ValueError(f"has no finite quantile at {side * _KNOTS[len(values)]:g} σ")
    if len(values) == len(_KNOTS):
        return values, len(values)
    with _quietly():
        return np.append(values, _inverted_tail(law, side, values, bound)), len(values)


def _match_the_tail(
    law: Law, side: int, knots: np.ndarray, x: np.ndarray, bound: float
) -> np.ndarray:
    """Whether the tail at each quantile is the one asked for, as far as rounding lets it be."""
    good, far = knots <= _BODY, knots > _BODY
    if not hasattr(law.distribution, "logcdf"):
        return np.ones(len(knots), bool)
    x, wanted = x[far], log_ndtr(-knots[far])
    rounding = 8 * np.spacing(np.abs(x))
    slack = np.fmax(rounding * np.exp(law.log_density(x) - wanted), _LOG_TAIL_TOLERANCE)
    matches = np.abs(law.log_tail(side, x) - wanted) <= np.minimum(slack, 1)
    good[far] = matches | (np.abs(x - bound) <= rounding)
    return good


def _inverted_tail(law: Law, side: int, known: np.ndarray, bound: float) -> np.ndarray:
    """The quantiles after the `known` ones, from the log tail on a grid that runs outwards.

    The tail is the integral of the density, since SciPy's is often `1 - cdf`. It is the
    distribution's own if that integral does not give the last known quantile's.
    """
    start = len(known) - 1
    anchor, log_anchor = known[-1], log_ndtr(-_KNOTS[start])
    scale = abs(bound - anchor) if np.isfinite(bound) else 8 * abs(anchor - known[-2])

    def place(t: np.ndarray) -> np.ndarray:
        if np.isfinite(bound):
            return bound - side * scale * np.exp(-t)
        return anchor + side * scale * np.expm1(t)

    log_slopes = np.log(scale) + (-_STRETCH if np.isfinite(bound) else _STRETCH)
    log_terms = _outwards(law.log_density, place(_STRETCH))
    log_tails = _log_integrals(log_terms + log_slopes[: len(log_terms)])
    if not (len(log_tails) and abs(log_tails[0] - log_anchor) < _INTEGRAL_TOLERANCE):
        log_tails = _outwards(functools.partial(law.log_tail, side), place(_STRETCH))
    sigmas = np.maximum.accumulate(np.append(_KNOTS[start], -ndtri_exp(log_tails[1:])))
    knots = _KNOTS[start + 1 :]
    values = place(np.interp(knots, sigmas, _STRETCH[: len(sigmas)]))
    at_the_bound = abs(place(_STRETCH[len(sigmas) - 1]) - bound) < 1e-9 * abs(anchor - known[0])
    return values if at_the_bound else values[knots <= sigmas[-1]]


def _outwards(log_function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Its values up to the first that is not finite or no longer matters."""
    logs = np.zeros(0)
    for some in np.split(x, 16):
        more = log_function(some)
        usable = np.isfinite(more) & (np.abs(some) < 1e300)
        logs = np.append(logs, more[np.logical_and.accumulate(usable)])
        if not usable.all() or logs[-1] < 3 * log_ndtr(-REACH):
            break
    return logs


def _log_integrals(log_terms: np.ndarray) -> np.ndarray:
    """From each point of `_STRETCH` on, of a function that is exponential between them."""
    if len(log_terms) < 2:
        return np.zeros(0)
    widths, drops = np.diff(_STRETCH[: len(log_terms)]), -np.diff(log_terms)
    sizes = np.maximum(np.abs(drops), 1e-12)
    pieces = np.maximum(log_terms[:-1], log_terms[1:]) + np.log(-np.expm1(-sizes) / sizes * widths)
    beyond = log_terms[-1] + np.log(widths[-1] / sizes[-1])
    return np.logaddexp.accumulate(np.append(pieces, beyond)[::-1])[::-1]


def as_marginal(distribution: Any, name: str = "The distribution") -> AbstractMarginal:
    """From a number, or a `scipy.stats` distribution of one variable: old or new, discrete or not.

    `name` begins the message of an error.
    """
    if isinstance(distribution, AbstractMarginal):
        return distribution
    if isinstance(distribution, np.ndarray | Array) and distribution.ndim == 0:
        distribution = distribution.item()
    if isinstance(distribution, numbers.Real) and np.isfinite(float(distribution)):
        return Constant(float(distribution))
    if not (hasattr(distribution, "isf") or hasattr(distribution, "iccdf")):
        raise ValueError(
            f"{name} is {distribution!r}, which is neither a finite number nor a distribution "
            "of one variable, such as scipy.stats.lognorm(0.1)."
        )
    law, median = Law(distribution), np.array(np.nan)
    with contextlib.suppress(TypeError):
        median = law.quantile(-1, 0.5)
    if median.ndim or not np.isfinite(median):
        raise ValueError(f"{name} has missing or invalid parameters, or is not one number.")
    if law.log_mass(median) > -np.inf:
        return Discrete(law, float(median))
    try:
        return Continuous(law)
    except ValueError as error:
        raise ValueError(f"{name} {error}.") from None


def identity(distribution: Any) -> Hashable:
    """Equal for equal numbers, and for SciPy's own frozen distributions with equal parameters."""
    family: Any = getattr(distribution, "dist", None)
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if family is None:
            return "constant", float(distribution)
        label = family.name
        if type(getattr(scipy.stats, label, None)) is type(family):
            keywords = sorted((name, float(x)) for name, x in distribution.kwds.items())
            return label, *map(float, distribution.args), *keywords
    return id(distribution)


def as_marginals(
    distributions: Sequence[Any], names: Sequence[Any] | None = None
) -> list[AbstractMarginal]:
    """`as_marginal` of each. A distribution that comes again is not tabulated again."""
    keys, made = list(map(identity, distributions)), dict[Hashable, AbstractMarginal]()
    for name, key, distribution in zip(names or range(len(keys)), keys, distributions, strict=True):
        if key not in made:
            kept = _tables.pop(key, None)
            made[key] = kept or as_marginal(distribution, f"Input {name!r}")
            if isinstance(key, tuple):
                _tables[key] = made[key]
    for key in list(_tables)[:-_KEPT_TABLES]:
        _tables.pop(key, None)
    return [made[key] for key in keys]


def from_normal(
    marginals: Sequence[AbstractMarginal], noise: Float[np.ndarray, "*batch dim"]
) -> Float[np.ndarray, "*batch dim"]:
    """Each column of `noise` through its marginal, in float64 on the host."""
    columns: dict[AbstractMarginal, list[int]] = {}
    for i, marginal in enumerate(marginals):
        columns.setdefault(marginal, []).append(i)
    if len(columns) == 1:
        return np.array(marginals[0](noise), float)
    values = np.empty(np.shape(noise))
    for marginal, own in columns.items():
        values[..., own] = marginal(noise[..., own])
    return values


class Marginals(eqx.Module):
    """`from_normal` of one vector in compiled code, in JAX's float type and with gradients.

    It has only the tables, so it is rough near a gap in a density and stops at a discrete
    distribution's listed atoms. Compare what is built on it with the host's values.
    """

    table: Float[Array, "dim knots"]
    steps: dict[int, tuple[Array, Array]]  # For each discrete input: inner edges, and atoms.

    def __init__(self, marginals: Sequence[AbstractMarginal]):
        medians = np.zeros(2 * len(_KNOTS) - 1)
        rows = [m.table if isinstance(m, Continuous) else m(medians) for m in marginals]
        largest = float(jnp.finfo(jnp.result_type(float)).max) / 16  # Sums of four stay finite.
        self.table = jnp.asarray(np.clip(rows, -largest, largest), float)
        self.steps = {
            i: (jnp.asarray(m.edges[1:-1], float), jnp.asarray(m.atoms, float))
            for i, m in enumerate(marginals)
            if isinstance(m, Discrete)
        }

    def __call__(self, noise: Float[Array, " dim"]) -> Float[Array, " dim"]:
        knot, fraction = _cell(jnp, noise)
        rows = jnp.arange(len(noise))
        values = _cubic(jnp, fraction, *(self.table[rows, knot + k] for k in (-1, 0, 1, 2)))
        for i, (edges, atoms) in self.steps.items():
            values = values.at[i].set(atoms[jnp.sum(edges < noise[i])])
        return values
