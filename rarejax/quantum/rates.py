"""The logical error rate of a circuit and its decoder, in one call."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np

from .. import __version__
from ..core.estimate import Estimate
from ..core.keys import as_key
from ..core.tracing import host_driver
from ..runner.budget import Budget
from ..runner.journal import Journal
from ..runner.results import opened, store
from . import methods
from .explanation import explain
from .problem import Problem
from .results import KIND, LogicalRate

_DEFAULT_SECONDS = 3600.0


def metadata_in(path: str | os.PathLike) -> dict[str, Any]:
    """From a name such as `d=5,p=0.001.stim`, which is sinter's convention."""
    found: dict[str, Any] = {}
    for name, equals, text in (term.partition("=") for term in Path(path).stem.split(",")):
        if equals:
            found[name] = text
            with contextlib.suppress(ValueError):
                found[name] = int(text) if text.isdecimal() else float(text)
                found[name] = found[name] if math.isfinite(found[name]) else text
    return found


def checked_rounds(rounds: float | str | None, metadata: Mapping[str, Any]) -> float | None:
    if isinstance(rounds, str) and rounds not in metadata:
        raise ValueError(
            f"The rounds are {rounds!r}. Give a number, or a key in the metadata or in the file's "
            "name, such as r for d=5,r=15.stim."
        )
    number = metadata[rounds] if isinstance(rounds, str) else rounds
    if number is not None and (isinstance(number, str) or not 1 <= number < math.inf):
        raise ValueError(f"The rounds are {number!r}. There must be at least 1.")
    return number if number is None else np.asarray(number).item()


def logical_rate_report(
    key: Any,
    circuit_or_dem: Any,
    decoder: Any = "pymatching",
    rel_error: float = 0.1,
    *,
    postselect: str | Iterable[int] | None = None,
    rounds: float | str | None = None,
    metadata: Mapping[str, Any] | None = None,
    max_shots: int | None = None,
    max_seconds: float | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> LogicalRate:
    """The chance that a kept shot has a wrong observable, the discard rate, and why shots fail.

    Args:
        key: A JAX key or an integer seed.
        circuit_or_dem: A `stim.Circuit`, a `stim.DetectorErrorModel`, or the path of either.
        decoder: One of sinter's names, "chromobius", "bposd", "none", a `sinter.Decoder`, or
            "file.py:name". It is compiled for the true noise, and may be random.
        rel_error: The standard error of the rate, over that rate; 0 runs to a limit.
        postselect: The detectors whose firing discards a shot: their numbers, "all", or "coords"
            for those whose fourth coordinate is not 0.
        rounds: To give the rate for each round too: a number, or a key of the metadata.
        metadata: Labels for plots, such as `{"d": 5, "p": 0.001}`; by default from the file's name.
        max_shots: Limit on the shots that are tested, the pilot's included.
        max_seconds: With neither limit, it is an hour.
        out: A file for results and checkpoints. The same call resumes from it, or goes on to a
            smaller `rel_error` or a higher limit.
        progress: Whether to show a bar; by default only on a terminal.
    """
    if max_shots is None and max_seconds is None and rel_error > 0:
        max_seconds = _DEFAULT_SECONDS
    limits = (rel_error, max_shots, max_seconds, progress)
    clock = Budget(*limits)
    seed, key = int(key) if isinstance(key, int | np.integer) else None, as_key(key)
    file = os.fspath(circuit_or_dem) if isinstance(circuit_or_dem, str | os.PathLike) else None
    metadata = metadata_in(file or "") if metadata is None else dict(metadata)
    metadata = json.loads(json.dumps(metadata, default=lambda x: np.asarray(x).tolist()))
    labels = {"file": file, "metadata": metadata, "rounds": checked_rounds(rounds, metadata)}
    with opened(out) as results:
        problem = Problem.of(circuit_or_dem, decoder, postselect)
        model, mask = problem.model, problem.postselected
        defining = {
            "model_sha256": model.digest,
            "detectors": model.detectors,
            "observables": model.observables,
            "faults": len(model.probabilities),
            "decoder": problem.decoding.name,
            "decoder_sha256": problem.decoding.identity,
            "postselected": int(mask.sum()),
            "postselected_sha256": hashlib.sha256(mask.tobytes()).hexdigest(),
            "key": np.asarray(jr.key_data(key)).tolist(),
        }
        journal = Journal(results, {**defining, "x64": bool(jax.config.values["jax_enable_x64"])})
        # Files that are run with one seed get independent noise.
        key = jr.fold_in(key, int(model.digest[:7], 16))
        with Budget(*limits, label=Path(file or "").name, journal=journal) as budget:
            found = methods.estimate(key, problem, budget)
            rate = methods.for_each_kept_shot(found).replace(calls=budget.calls, work=budget.work)
            labels["graphlike_distance"] = len(problem.shortest_logical) or None
            labels["noise"] = problem.source.noise()
            explanation = explain(problem, found)
            result = LogicalRate(
                rate.objecting(budget.exhausted, budget.interrupted),
                found.kept,
                found.method,
                budget.earlier_seconds + clock.seconds,
                {**defining, "seed": seed, "version": __version__},
                labels,
                explanation,
            )
            store(journal, KIND, result.stored_fields())
    return result


@host_driver()
def logical_error_rate(
    key: Any,
    circuit_or_dem: Any,
    decoder: Any = "pymatching",
    rel_error: float = 0.1,
    **options: Any,
) -> Estimate:
    """The chance that a kept shot has a wrong observable: the `rate` of `logical_rate_report`."""
    return logical_rate_report(key, circuit_or_dem, decoder, rel_error, **options).rate
