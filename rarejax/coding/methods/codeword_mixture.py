"""Srinivasan and Wang's proposals, which shift the noise halfway to the light codewords."""

from collections.abc import Sequence

import jax.random as jr
import numpy as np
import scipy.special
from jaxtyping import Array, Key

from ...auto.gradient import finished
from ...auto.settings import Settings
from ...proposals.components import ROLES, Components, move_roles
from ...proposals.mixture import Mixture, padded_rows
from ...runner.budget import Budget
from ...runner.draws import collect_failures, draws
from ...runner.evaluator import Evaluator
from ..codes.code import Code
from ..codes.codewords import minimum_words_through
from ..codes.patterns import incidence
from ..problem import Problem
from ..results.error_rate import Findings
from .importance import by_importance, gaussian_sigma

_STEPS, _DRAWS = 4, 1024  # In closed form, for three shifts. They take a third of a limit at most.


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


def is_transitive(problem: Problem) -> bool:
    """Whether the decoder is known to treat all bits alike."""
    named = all(factor.name.startswith(("spc:", "hamming:")) for factor in problem.code.factors)
    whole = problem.event.counted == problem.code.n and bool(problem.event.channel.gaussian_sigma())
    return (
        problem.reports_iterations
        and bool(problem.code.factors)
        and named
        and whole
        and problem.event.encoder is None
    )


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


def by_one_bit(
    key: Key[Array, ""], problem: Problem, budget: Budget, gradient: bool = True
) -> Findings:
    """For a transitive decoder: the mixture over the lightest codewords that hold bit 0.

    An iterative decoder fails short of halfway, the more so if the neighbours are noisy. All words
    are alike, so tuning finds one shift for bit 0, one for the other bits and one for neighbours.
    Steps by `gradient` then add the widths.
    """
    tune_key, key = jr.split(key)
    event, size = problem.by_iteration(0), problem.frames_for(3e8, 32, 4096)
    start = _words_and_neighbours(problem.code, gaussian_sigma(problem, "mixture"))

    def moved(shifts: np.ndarray) -> Components:
        return start.replace(shifts=np.append(shifts, 0)[start.roles])

    def by_role(parts: Components) -> np.ndarray:
        return np.array(
            [parts.shifts[0, parts.roles[0] == role][:1].sum() for role in range(ROLES)]
        )

    def tuned() -> np.ndarray:
        shifts, batches = by_role(start), int(min(_DRAWS, budget.calls_left / (3 * _STEPS)) // size)
        for step in range(_STEPS * (batches > 0)):
            budget.show("tuning the shifts")
            parts = moved(shifts)
            mixture = parts.mixture(len(parts))
            stream = draws(jr.fold_in(tune_key, step), Evaluator(event, size), mixture, 0, batches)
            shifts = by_role(move_roles(parts, collect_failures(stream, len(parts), budget)))
        return shifts

    def descended() -> Components:
        parts = moved(tuned()).replace(orbits=start.groups)
        return finished(
            jr.fold_in(tune_key, _STEPS), Evaluator(event, size), parts, settings, budget
        )

    settings = Settings(capacity=len(start), tuning_draws=_DRAWS)
    # A run that was begun without gradient steps goes on without them.
    fresh = budget.journal.recall("shifts") is None
    if gradient and fresh and start.indices.size <= settings.gradient.most_slots:
        parts = budget.remembered("words", descended)
    else:
        parts = moved(budget.remembered("shifts", tuned))
    return by_importance("mixture", key, event, parts.mixture(len(parts)), problem, budget)
