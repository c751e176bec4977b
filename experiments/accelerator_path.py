"""What the accelerator path would ask of a device, counted on a CPU. Nothing here is a timing.

The first table is the traffic between the host and one device, on the Tanner code. The second is
XLA's memory analysis of the largest programs, which are compiled for the CPU but not run.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import common
import equinox as eqx
import jax
import jax.random as jr
import numpy as np

from rarejax import auto, coding
from rarejax.auto.plan import Plan
from rarejax.coding.methods.direct import chunk_shape
from rarejax.coding.methods.smc import smc_model
from rarejax.coding.problem import Problem
from rarejax.core import Estimate, Ladder
from rarejax.estimators import direct
from rarejax.estimators.noise_descent import TRIES
from rarejax.runner import Budget, devices
from rarejax.runner.counting import counts
from rarejax.runner.descent import Descender

NR = "nr:8448:25344:bg1"  # Base graph 1 with Z = 384, whole.
CHAIN_SETS = 6  # Arrays of noise that splitting holds: present, kept and proposed, old and new.


def posed(name: str, ebn0_db: float, **decoder: Any) -> tuple[Problem, auto.Auto]:
    code = coding.load_code(name)
    channel = coding.AWGN(coding.sigma_from_db(ebn0_db, code.rate))
    event = coding.DecodingFailure(code, coding.BeliefPropagation(code, **decoder), channel)
    return Problem(code, event), auto.Auto(event, coding.PatternFinder(0, code, event))


def size(tree: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def metered() -> Iterator[collections.Counter]:
    """Everything passes between the host and the devices through a team's two methods."""
    kind, seen = type(devices.team()), collections.Counter()
    place, collect = kind.place, kind.collect

    def placing(team: Any, items: Any) -> Any:
        seen["sent"] += size(items)
        return place(team, items)

    def collecting(team: Any, value: Any) -> Any:
        results = collect(team, value)
        seen.update(trips=len(results), received=size(results))
        return results

    with mock.patch.multiple(kind, place=placing, collect=collecting):
        yield seen


def traffic(work: str, batch: int, stream: Callable[[], Iterator[Estimate]]) -> dict[str, Any]:
    with metered() as seen:
        parts = list(itertools.islice(stream(), devices.workers()))
    millions = sum(int(part.calls) for part in parts) / 1e6
    return {
        "for a million frames of": work,
        "batch": batch,
        "round trips": seen["trips"] / millions,
        "kB to the device": seen["sent"] / 1e3 / millions,
        "kB to the host": seen["received"] / 1e3 / millions,
    }


def traffic_rows(name: str, key: Any, quick: bool) -> list[dict[str, Any]]:
    """Traffic depends on the sizes alone, so the mixture and the levels are made up."""
    problem, method = posed(name, 4.0)
    (batch, batches), settings, budget = chunk_shape(problem), method.settings, Budget(0.1)
    chunks = functools.partial(counts, key, problem.event, batch * batches, math.inf, 0, batches)
    rows = [traffic("direct simulation", batch, chunks)]
    if quick:
        return rows
    method.settings = dataclasses.replace(settings, capacity=1)
    components = auto.Components.at(-np.eye(1, problem.code.n))
    levels = Ladder([-math.inf, -49, -48.5, -48, -47.5], settings.chain_length, 0.3)
    plan = Plan(components, -math.inf, levels, -10.0, -10.0)
    for work, stream in (("mixture draws", method.covered), ("splitting", method.remainder)):
        rows.append(traffic(work, settings.batch, functools.partial(stream, key, plan, budget)))
    return [*rows, smc_traffic(problem, key)]


def smc_traffic(problem: Problem, key: Any) -> dict[str, Any]:
    """The host reads a flag for each chain after a step, and a record after a stage."""
    model, steps = smc_model(problem), []
    populations = model.lanes // model.particles
    descender = Descender(key, model.noise, model.test, populations, model.particles)
    ladder = Ladder([0, 1 / 1.5, 1 / 1.45], [4, TRIES, TRIES], 0.3)
    records = descender.descend(0, ladder, 1, steps.append)[1]
    millions, stages = sum(steps) / 1e6, int(ladder.size) - 1
    received = len(steps) * (model.lanes + 1) + size(records) * stages / len(ladder.etas)
    return {
        "for a million frames of": "smc",
        "batch": model.lanes,
        "round trips": (len(steps) + 2 * stages) / millions,
        "kB to the host": received / 1e3 / millions,
    }


def gigabytes(function: Callable[..., Any], *args: Any) -> float:
    """Arguments, results and temporaries."""
    arrays, rest = eqx.partition(args, lambda x: hasattr(x, "shape"))
    program = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest)))
    used = program.lower(arrays).compile().memory_analysis()
    return (used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes) / 1e9


def memory_row(name: str, schedule: str) -> dict[str, Any]:
    problem, method = posed(name, 4.0, schedule=schedule)
    event, settings, (batch, batches) = problem.event, method.settings, chunk_shape(problem)
    row = {"code": problem.code.name, "schedule": schedule, "direct: batch": batch}
    chunk = functools.partial(direct, num_samples=batch * batches, batches=batches)
    row["direct: GB"] = gigabytes(chunk, jr.key(0), event)
    noise = jax.ShapeDtypeStruct((settings.batch, event.dim), np.float32)
    mixture = method.finder.blank().mixture(settings.capacity)
    examine = jax.vmap(type(event).examine, (None, 0, None))
    decoding = gigabytes(examine, event, noise, np.float32(0))
    weighing = gigabytes(type(mixture).log_ratios, mixture, noise)
    chains = CHAIN_SETS * noise.size * 4 / 1e9
    row |= {"auto: batch": settings.batch, "auto: GB": max(decoding, weighing) + chains}
    return row | {"smc: batch": smc_model(problem).lanes, "smc: GB": decoding + chains}


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--codes", nargs="+", default=[NR], help="files or names, for the memory")
    flags.add_argument("--gigabytes", default="6", help="JAX takes 6 of a card's 8 by default")
    flags.add_argument("--only", choices=("traffic", "memory"))
    args = common.start(flags)
    path = {"RAREJAX_FORCE_ACCELERATOR_PATH": "1", "RAREJAX_DEVICE_MEMORY_GB": args.gigabytes}
    with mock.patch.dict(os.environ, path):
        if args.only != "memory":
            name = "spc:2" if args.quick else "tanner:155"
            rows = traffic_rows(name, jr.key(args.seed), args.quick)
            common.report(args, "accelerator_traffic", rows)
        if args.only != "traffic" and not args.quick:
            cases = itertools.product(args.codes, ("flooding", "layered"))
            common.report(args, "accelerator_memory", [memory_row(*case) for case in cases])


if __name__ == "__main__":
    main()
