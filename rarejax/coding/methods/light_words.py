"""The part of a polar code's error rate that its lightest codewords cause, which `smc` could miss.

A CRC leaves a few light words. Under a list decoder they set a floor, yet where `smc` counts its
first failures they may cause one in ten thousand, and no chain may ever meet them. So the noise is
divided. Noise under which a listed word is at least as likely as the one sent is *listed*. It is a
union of half-spaces, which importance sampling draws with bounded weights (Owen, Maximov and
Chertkov, 2019). `smc` takes the rest, so each failure counts once however short the list is.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from ...core.estimate import Estimate
from ...core.keys import host_generator
from ...core.logspace import log_sum
from ...estimators.descent import Verdicts
from ...runner.budget import Budget
from ...runner.descent_pilot import LOOK
from ...runner.gather import gather_resumably
from ..codes.codewords import low_weight_codewords
from ..codes.polar import PolarCode
from ..codes.polar_words import light_polar_words
from ..failure import syndrome_hashes
from ..problem import Problem
from .importance import gaussian_sigma

# The verdicts on these standard normal states, when their noise is raised to this level.
Judge = Callable[[np.ndarray, float], Verdicts]

_MOST_WORDS = 512  # Testing a frame against so many costs about a tenth of decoding it by a list.
_LONGEST_SEARCHED = 512  # Up to here Stern's search is quick, and finds words that are no flats.
# The words are hidden if, at the level where the lightest have this probability, failures have at
# least the second. Otherwise they cause 3 % of those that `smc` counts first, and chains meet them.
_WORDS_AT_TRIAL, _FAILURES_AT_TRIAL = 1e-3, 0.03
_LISTED_SHARE = 0.25  # At most, of the failures at that level. The rest must stay easy to count.
_ERROR_SHARE = 0.25  # Of the requested error, for the listed part.
_AIM_WITH_NO_TARGET = 0.02
_MOST_DRAWS = 2**17  # A part that needs more is one in which few frames fail, and so is small.


class HalfSpaces(eqx.Module):
    """For each listed word, the noise under which it is at least as likely as the word sent."""

    directions: Float[Array, "words n"]  # Unit vectors.
    distances: Float[Array, " words"]  # In standard deviations of the true noise.

    @classmethod
    def of(cls, words: list[list[int]], n: int, sigma: float) -> Self:
        directions = np.zeros((len(words), n))
        for direction, bits in zip(directions, words, strict=True):
            direction[bits] = -1 / math.sqrt(len(bits))
        return cls(jnp.asarray(directions), jnp.asarray(_distances(words, sigma)))

    def hold(self, noise: Float[Array, "count n"]) -> Bool[Array, " count"]:
        along = jnp.matmul(noise, self.directions.T, precision=lax.Precision.HIGHEST)
        return jnp.max(along - self.distances, axis=1) >= 0


def _distances(words: list[list[int]], sigma: float) -> np.ndarray:
    return np.sqrt([len(bits) for bits in words]) / sigma


def may_hide_words(problem: Problem) -> bool:
    """Plain SC fails through its weakest bits long before any codeword matters."""
    event = problem.event
    return (
        isinstance(problem.code, PolarCode)
        and getattr(event.decoder, "list_size", None) != 1
        and event.symbols is None
        and event.channel.gaussian_sigma() is not None
    )


@functools.lru_cache(maxsize=2)
def _light_words(code: PolarCode) -> list[list[int]]:
    """The bits of each that are sent, lightest first. The points of a sweep share them."""
    words = light_polar_words(code, syndrome_hashes(code), _MOST_WORDS)
    if code.n <= _LONGEST_SEARCHED:
        words += [bits.tolist() for bits in low_weight_codewords(0, code, limit=_MOST_WORDS)]
    sent = dict.fromkeys(tuple(np.setdiff1d(bits, code.punctured).tolist()) for bits in words)
    return [list(bits) for bits in sorted(sent, key=len)[:_MOST_WORDS]]


def hidden_words(key: Key[Array, ""], problem: Problem, judge: Judge) -> list[list[int]]:
    """The words to list, or none if `smc` will meet them by itself."""
    code, event, sigma = problem.code, problem.event, gaussian_sigma(problem, "smc")
    assert isinstance(code, PolarCode)
    words = _light_words(code)
    if not words or not words[0]:  # A word with no sent bit is mistaken even with no noise.
        return []
    distances = _distances(words, sigma)
    lightest = np.sum(distances == distances[0])
    level = distances[0] / -scipy.special.ndtri(_WORDS_AT_TRIAL / lightest)
    if level <= 1:
        return []
    rate = judge(host_generator(key).standard_normal((LOOK, event.dim)), level).failed.mean()
    affordable = np.cumsum(scipy.special.ndtr(-distances / level)) <= _LISTED_SHARE * rate
    return words[: affordable.sum()] if rate >= _FAILURES_AT_TRIAL else []


def _listed_draws(
    rng: np.random.Generator, spaces: HalfSpaces, level: float, dim: int, judge: Judge
) -> Estimate:
    """Each draw lies in a half-space, and counts as their total probability over those it is in."""
    directions = np.asarray(spaces.directions, float)
    distances = np.asarray(spaces.distances, float) / level
    log_masses = scipy.special.log_ndtr(-distances)
    log_total = float(log_sum(log_masses))
    chosen = rng.choice(len(distances), LOOK, p=scipy.special.softmax(log_masses))
    depths = -scipy.special.ndtri_exp(log_masses[chosen] - rng.standard_exponential(LOOK))
    states = rng.standard_normal((LOOK, dim))
    noise, own = states[:, : directions.shape[1]], directions[chosen]
    noise += own * (depths - np.sum(noise * own, axis=1))[:, None]
    log_weights = log_total - np.log(np.maximum(np.sum(noise @ directions.T >= distances, 1), 1))
    verdicts = judge(states, level)
    log_values = np.where(verdicts.failed, log_weights, -np.inf)
    with np.errstate(divide="ignore"):
        log_losses = log_values[:, None] + np.log(np.asarray(verdicts.losses, float))
    cost: Any = {"calls": LOOK, "work": int(verdicts.work.sum())}
    return Estimate.from_replicas(log_values, log_losses=log_losses, **cost)


def listed_part(
    key: Key[Array, ""], spaces: HalfSpaces, level: float, dim: int, judge: Judge, budget: Budget
) -> Estimate:
    """The probability of a failure under listed noise."""
    aim = _ERROR_SHARE * (budget.rel_error or _AIM_WITH_NO_TARGET)

    def stream(first: int, _: Estimate) -> Iterator[Estimate]:
        for number in itertools.takewhile(
            lambda _: not budget.refuses(LOOK), itertools.count(first)
        ):
            yield _listed_draws(host_generator(jr.fold_in(key, number)), spaces, level, dim, judge)

    def is_enough(total: Estimate) -> bool:
        return total.rel_error <= aim or total.replicas >= _MOST_DRAWS

    return gather_resumably(f"listed at {level!r}", stream, budget, is_enough)
