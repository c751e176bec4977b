"""Train a min-sum decoder against its own error floor, in one call."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Key

from ...core.keys import as_key
from ...core.status import Objection
from ...core.tracing import host_driver
from ...runner import hosts
from ...runner.budget import Budget
from ...runner.journal import Journal
from ...runner.results import opened
from ..channels.base import as_channel
from ..channels.operating_point import Sweep
from ..decoding.receiver import Receiver
from ..decoding.weights import Weights, load_weights, save_weights
from ..failure import DecodingFailure
from ..files.load import load_code
from ..problem import Problem
from ..rates import error_rate
from ..results.error_rate import ErrorRate
from .descent import Descent, default_optimizer, fingerprint
from .parameters import first_stage, first_weights, with_single_scale, with_tables
from .rounds import Rounds
from .settings import SETTINGS
from .waterfall import best_single_scale, find_level

Line = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Training:
    """What `train` found. The rates are None if they were not asked for, or after Ctrl-C."""

    weights: Weights
    before: ErrorRate | None  # Both come from a fresh search and fresh noise.
    after: ErrorRate | None
    history: list[Line]  # For each round. Its rates are rough, and only guide the training.
    waterfall: Line  # Its noise level, the best single scale there, and that scale's rate.
    interrupted: bool = False


@host_driver()
def train(
    key: Any,
    code: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    rounds: int | None = None,
    steps: int = 128,
    max_seconds: float | None = None,
    sharing: str = "block",
    waterfall: Any = None,
    rel_error: float | None = 0.1,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
    on_round: Callable[[Line], None] | None = None,
    **settings: Any,
) -> Training:
    """Weights that lower the error floor of min-sum at one noise level, and keep its waterfall.

    This is boosting (Kwak et al., 2023) on failures from importance sampling and splitting, in
    place of plain simulation. Each round descends a loss on the failures so far and then searches
    again, since a trained decoder fails in new places.

    Args:
        key: A JAX key or an integer seed.
        code: Anything that `load_code` takes.
        optimizer: Any of optax; by default AdamW with a falling rate.
        rounds: Of descent and search. With no limit on time either, it is 12.
        steps: Of the optimizer, in a round.
        max_seconds: For the whole call. The last quarter is for measuring.
        sharing: A weight for each iteration and "block" row or column of a quasi-cyclic code, or
            for each "iteration" only, as for any other code.
        waterfall: The noise level at which to keep the waterfall, on the floor's scale; by default
            where a few percent of frames fail. With a `channel`, it must be given as a channel.
        rel_error: Of the rates before and after. With None they are not measured.
        out: A file for the best weights so far. Checkpoints go beside it, with ".run" added to its
            name. The same call resumes from them, or goes on to more rounds. Another run's weights
            are never replaced.
        progress: Whether to show a bar; by default only on a terminal.
        on_round: Is called with each round's line of the history.
        settings: One noise level and the decoder to start from, as for `error_rate`.

    >>> found = train(0, "tanner:155", ebn0_db=6, bits=(4, 4), step=1)  # doctest: +SKIP
    >>> found.before.fer.value / found.after.fer.value  # doctest: +SKIP
    """
    settings = {"decoder": "min-sum", **settings}
    options = dict(settings)
    if options.pop("send", None) not in (None, "zero") or options.pop("real_symbols", False):
        raise ValueError("Training sends the zero word, on independent bits: min-sum is symmetric.")
    sweep, key, code = Sweep.taken_from(options), as_key(key), load_code(code)
    receiver, optimizer = Receiver(**options).for_code(code), optimizer or default_optimizer()
    _check(sweep, receiver, optimizer, rounds, steps, waterfall, out)
    Budget(1.0 if rel_error is None else rel_error, None, max_seconds)
    if code.k == 0:
        raise ValueError("The code has no information bits: its checks have full rank.")
    receiver.build(code)
    start = first_weights(code, receiver, sharing)
    decoder = dataclasses.replace(receiver, scale=1.0, offset=0.0, weights=start).build(code)

    def problem_at(level: Any) -> Problem:
        (point,) = dataclasses.replace(sweep, values=[level]).points(code)
        event = DecodingFailure(code, decoder, point.channel, info_bits=receiver.info_bits)
        return Problem(code, event)

    def described(level: Any) -> Line:
        return dataclasses.replace(sweep, values=[level]).points(code)[0].fields

    if waterfall is not None:
        waterfall = as_channel(waterfall) if sweep.scale == "channel" else float(waterfall)
    identity = {
        "task": "train",
        **described(sweep.values[0]),
        **receiver.describe(),
        "matrix_sha256": code.digest,
        "key": np.asarray(jr.key_data(key)).tolist(),
        "optimizer": fingerprint(optimizer),
        "steps": steps,
        "sharing": sharing,
        "waterfall": None if waterfall is None else described(waterfall),
        "x64": bool(jax.config.values["jax_enable_x64"]),
    }
    level_key, scale_key, rounds_key, measure_key = jr.split(key, 4)
    stored = None if out is None else Path(f"{os.fspath(out)}.run")
    share = 1.0 if rel_error is None else SETTINGS.training_share
    seconds = None if max_seconds is None else share * max_seconds
    limit = rounds if rounds is not None else SETTINGS.rounds if seconds is None else math.inf

    with contextlib.ExitStack() as stack:
        journal = Journal(stack.enter_context(opened(stored)), identity)
        publish = _Publisher(out if hosts.is_first() else None, journal, start)
        budget = stack.enter_context(Budget(1.0, None, seconds, progress, "training", journal))
        budget.show("finding the waterfall")
        if waterfall is None:
            waterfall = budget.remembered(
                "level", lambda: find_level(level_key, sweep, problem_at, start, budget)
            )
        problems = problem_at(sweep.values[0]), problem_at(waterfall)
        scale, yardstick = budget.remembered(
            "yardstick", lambda: best_single_scale(scale_key, problems[1], start, budget)
        )
        if yardstick == 0 and not budget.exhausted:
            raise ValueError("No frame failed in the waterfall. Give it a noisier level.")
        origin = start
        if receiver.weights is None:
            origin = with_single_scale(start, scale, first_stage(start.iterations))
        descent = Descent(optimizer, origin, *problems)
        trainer = Rounds(rounds_key, start, *problems, yardstick, descent, steps)
        weights, history = _go_round(trainer, limit, budget, publish, on_round)
    kept = {**described(waterfall), "scale": scale, "fer": yardstick}
    result = Training(weights, None, None, history, kept, budget.interrupted)
    if rel_error is None or result.interrupted:
        return result
    seconds = None if max_seconds is None else max(max_seconds - budget.seconds, max_seconds / 10)
    common = {"rel_error": rel_error, "out": stored, "progress": progress, **settings}
    return _measured(measure_key, result, code, common, seconds)


class _Publisher:
    """Writes a run's best weights so far, but never over any that are not this run's own."""

    def __init__(self, out: str | os.PathLike | None, journal: Journal, start: Weights):
        self._out, self._journal = out, journal
        self._own = list(journal.recall("published", []))
        if (state := journal.recall("state")) is not None:
            self._own.append(with_tables(start, state.best).digest())
        self._require_own()

    def _require_own(self) -> None:
        if self._out is None or not Path(self._out).exists():
            return
        if load_weights(self._out).digest() not in self._own:
            raise ValueError(
                f"{self._out} holds weights that this run did not write: they come from another "
                "seed or other settings. Train into another file, or delete that one."
            )

    def __call__(self, weights: Weights) -> None:
        if self._out is None:
            return
        if (digest := weights.digest()) not in self._own:
            self._own.append(digest)
            self._journal.record(published=self._own)
        self._journal.flush()  # First, so that a resumed run is never behind its own file.
        self._require_own()
        save_weights(self._out, weights)


def _check(
    sweep: Sweep, receiver: Receiver, optimizer: Any, rounds: Any, steps: Any, level: Any, out: Any
) -> None:
    if len(sweep.values) != 1:
        raise ValueError("Training takes one noise level, in the floor.")
    if sweep.scale == "channel" and level is None:
        raise ValueError("With a `channel`, also give a noisier one as the `waterfall`.")
    if receiver.decoder != "min-sum":
        raise ValueError(f"Only min-sum has weights to train, not {receiver.decoder!r}.")
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` got {optimizer!r}. Pass one like `optax.adam(0.01)`.")
    for name, count in (("rounds", 1 if rounds is None else rounds), ("steps", steps)):
        if not (isinstance(count, int | np.integer) and count >= 1):
            raise ValueError(f"`{name}` is {count!r}. It must be a whole number, at least 1.")
    if out is not None and Path(out).exists():
        try:
            load_weights(out)
        except ValueError as error:
            raise ValueError(f"Training would overwrite another file. {error}") from None


def _go_round(
    trainer: Rounds,
    limit: float,
    budget: Budget,
    publish: Callable[[Weights], None],
    on_round: Callable[[Line], None] | None,
) -> tuple[Weights, list[Line]]:
    """The best weights and the history, after as many rounds as the limits allow."""
    state = budget.journal.recall("state") or trainer.first_state()
    durations: list[float] = []
    for line in state.history if on_round else ():
        on_round(line)  # type: ignore[misc]
    while len(state.history) <= limit and (len(state.floor) or not state.history):
        # A round that is cut short is lost. The first two are slow, since they compile.
        if budget.exhausted or budget.seconds_left < min(durations[2:], default=0):
            break
        began = budget.seconds
        if (new := trainer.next_state(state, budget)) is None:
            break
        budget.checkpoint(state=(state := new))
        publish(trainer.best_weights(state))
        durations.append(budget.seconds - began)
        if on_round:
            on_round(state.history[-1])
    if state.history:
        publish(trainer.best_weights(state))
    return trainer.best_weights(state), state.history


def _measured(
    key: Key[Array, ""], result: Training, code: Any, settings: Line, seconds: float | None
) -> Training:
    """With the rates before and after. The second is the rarer, and gets most of the time."""
    before_key, after_key = jr.split(key)
    began = hosts.clock()
    before = error_rate(before_key, code, max_seconds=seconds and seconds / 3, **settings)
    if before.fer.flags & Objection.INTERRUPTED:
        return dataclasses.replace(result, interrupted=True)
    seconds = seconds and max(seconds - (hosts.clock() - began), seconds / 3)
    trained = {**settings, "scale": 1.0, "offset": 0.0, "weights": result.weights}
    after = error_rate(after_key, code, max_seconds=seconds, **trained)
    interrupted = bool(after.fer.flags & Objection.INTERRUPTED)
    return dataclasses.replace(result, before=before, after=after, interrupted=interrupted)
