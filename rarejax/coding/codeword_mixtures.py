"""Srinivasan and Wang's proposals, which shift the noise halfway to the light codewords."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Key

from ..core.event import AbstractEvent, Conditional
from ..core.noise import replica_keys
from ..core.status import Objection
from ..estimators.importance import importance
from ..proposals.base import AbstractProposal
from ..proposals.components import ROLES, Components, move_roles
from ..proposals.mixture import Mixture, padded_rows
from ..proposals.sphere import Sphere
from ..proposals.tuning import tune
from ..runner.budget import Budget
from ..runner.devices import call
from ..runner.draws import collect_failures, draws
from ..runner.encoding import storable
from ..runner.gather import WithKey, chunks, gather_resumably
from .channels import AWGN
from .code import Code
from .codewords import low_weight_codewords, minimum_words_through
from .decoding.base import AbstractDecoder
from .decoding.exact import BitwiseMap
from .decoding.product import ProductDecoder
from .failure import ErrorsByIteration
from .patterns import incidence
from .problem import Problem
from .result import Findings

storable(Sphere)


class _Threshold(eqx.Module):
    decoder: BitwiseMap
    channel: AWGN
    bit: int = eqx.field(static=True)

    def __call__(self, others: Float[Array, " n-1"]) -> Float[Array, ""]:
        extrinsic = self.decoder.extrinsic(self.channel(jnp.insert(others, self.bit, 0)))[self.bit]
        return 1 / self.channel.sigma + self.channel.sigma * extrinsic / 2


def map_bit_error(code: Code, sigma: float, bit: int = 0) -> Conditional:
    """The g-method: the chance that MAP decoding gets `bit` wrong, given the other bits' noise."""
    if not 0 <= bit < code.n:
        raise ValueError(f"There is no bit {bit}: the code's bits are 0 to {code.n - 1}.")
    if len(code.punctured) + len(code.shortened):
        raise ValueError("The g-method needs every bit to be sent. Use `error_rate` for this code.")
    return Conditional(_Threshold(BitwiseMap(code), AWGN(sigma), bit), code.n - 1)


def halfway_mixture(
    n: int, words: Sequence[Sequence[int]], sigma: float, *, without: int | None = None
) -> Mixture:
    """A component halfway to each word, weighted by the chance of mistaking that word for zero.

    `without` is a bit to leave out of the noise, as `map_bit_error` does.
    """
    log_weights = scipy.special.log_ndtr(-np.sqrt([len(word) for word in words]) / sigma)
    if without is not None:
        words = [[bit - (bit > without) for bit in word if bit != without] for word in words]
    return Mixture.of_sets(
        n - (without is not None), words, -1 / sigma, log_weights - log_weights.max()
    )


def halfway_sphere(n: int, weight: int, sigma: float) -> Sphere:
    """The sphere through the points halfway to all words of `n` bits with this weight."""
    radius = math.sqrt(max(weight * (1 - weight / n), 0.01))
    return Sphere(-np.ones(n), weight / math.sqrt(n) / sigma, radius / sigma)


@eqx.filter_jit
def _decisions(
    key: Array, decoder: AbstractDecoder, sphere: Sphere, sigma: Array, size: int
) -> Array:
    decoded = jax.vmap(lambda key: decoder(AWGN(sigma)(sphere.sample(key))))(
        replica_keys(key, size)
    )
    return decoded.bits & decoded.valid[:, None]


def sphere_search(
    key: Key[Array, ""], decoder: AbstractDecoder, weight: int, sigma: float, trials: int
) -> list[np.ndarray]:
    """The paper's search: the codewords on which a decoder ends, from noise about the sphere.

    It needs far more work than `low_weight_codewords`, and is here for comparison.
    """
    size = min(trials, 2**21 // decoder.n + 1)
    stream = chunks(
        key,
        WithKey(
            _decisions, decoder, halfway_sphere(decoder.n, weight, sigma), jnp.asarray(sigma), size
        ),
    )
    found: set[tuple[int, ...]] = set()
    for _ in range(-(-trials // size)):
        words = next(stream)
        found |= {tuple(np.flatnonzero(word)) for word in words[words.any(axis=1)]}
    return [np.array(word) for word in sorted(found, key=lambda word: (len(word), word))]


def _sigma(problem: Problem, method: str) -> float:
    if not isinstance(problem.event.channel, AWGN):
        raise ValueError(f"The method {method} is for the Gaussian channel. Use auto.")
    return float(problem.event.channel.sigma)


def _sampled(
    method: str,
    key: Array,
    event: AbstractEvent,
    proposal: AbstractProposal,
    problem: Problem,
    budget: Budget,
) -> Findings:
    estimator = WithKey(importance, event, proposal, problem.frames_for(3e8, 32, 4096))
    fer = gather_resumably(method, lambda count, _: chunks(key, estimator, count), budget)
    return Findings(method, fer.objecting(Objection.INCOMPLETE))


def by_sphere(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    """The continuous mixture, begun at the least weight found and then tuned."""
    search_key, tune_key, key = jr.split(key, 3)
    code, sigma = problem.code, _sigma(problem, "sphere")

    def tuned() -> Sphere:
        budget.show("tuning the sphere")
        words = low_weight_codewords(search_key, code, rounds=8, limit=1)
        sphere = halfway_sphere(code.n, len(words[0]) if words else math.isqrt(code.n), sigma)
        size = problem.frames_for(2e7, 32, 1024)
        steps = int(min(100, 1e10 / (size * problem.frame_cost), budget.calls_left / (4 * size)))
        if steps < 10:
            return sphere
        options = {"steps": steps, "batch_size": size, "objective": "cross-entropy", "keep": 0}
        sphere, history = call(WithKey(tune, problem.event, sphere, **options), tune_key)
        budget.charge(history.cost)
        return sphere

    return _sampled(
        "sphere", key, problem.event, budget.remembered("sphere_shape", tuned), problem, budget
    )


def is_transitive(problem: Problem) -> bool:
    """Whether the decoder is known to treat all bits alike."""
    named = all(factor.name.startswith(("spc:", "hamming:")) for factor in problem.code.factors)
    whole = problem.event.counted == problem.code.n and isinstance(problem.event.channel, AWGN)
    return isinstance(problem.event.decoder, ProductDecoder) and named and whole


def _words_and_neighbours(code: Code, sigma: float) -> Components:
    """The lightest words through bit 0, halfway out, and their neighbours, not yet moved."""
    words = minimum_words_through(code, 0)
    own = incidence(words, code.n)
    others = ((own @ code.matrix.T > 0) @ code.matrix > 0) > own
    indices = np.hstack([words, padded_rows(np.split(others.indices, others.indptr[1:-1]), code.n)])
    inside = np.arange(indices.shape[1]) < words.shape[1]
    roles = np.where(inside, indices == 0, np.where(indices < code.n, 2, -1)).astype(np.int8)
    shifts, zeros = np.where(roles < 2, -1 / sigma, 0) * (roles >= 0), np.zeros(len(words), int)
    return Components(indices.astype(np.int32), shifts, roles, 0.0 * zeros, zeros, zeros, code.n)


def by_one_bit(key: Key[Array, ""], problem: Problem, budget: Budget) -> Findings:
    """For a transitive decoder: the mixture over the lightest codewords that hold bit 0.

    An iterative decoder fails short of halfway, the more so if the neighbours are noisy. All words
    are alike, so tuning finds one shift for bit 0, one for the other bits and one for neighbours.
    """
    tune_key, key = jr.split(key)
    event, size = ErrorsByIteration(problem.event, 0), problem.frames_for(3e8, 32, 4096)
    start = _words_and_neighbours(problem.code, _sigma(problem, "mixture"))

    def moved(shifts: np.ndarray) -> Components:
        return start.replace(shifts=np.append(shifts, 0)[start.roles])

    def by_role(parts: Components) -> np.ndarray:
        return np.array(
            [parts.shifts[0, parts.roles[0] == role][:1].sum() for role in range(ROLES)]
        )

    def tuned() -> np.ndarray:
        shifts, batches = by_role(start), int(min(1024, budget.calls_left / 12) // size)
        for step in range(4 * (batches > 0)):
            budget.show("tuning the shifts")
            parts = moved(shifts)
            stream = draws(jr.fold_in(tune_key, step), event, parts.mixture(len(parts)), size)
            shifts = by_role(
                move_roles(parts, collect_failures(stream, batches, len(parts), budget))
            )
        return shifts

    mixture = moved(budget.remembered("shifts", tuned)).mixture(len(start))
    return _sampled("mixture", key, event, mixture, problem, budget)
