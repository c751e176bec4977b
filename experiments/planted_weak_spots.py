"""Whether `auto` finds a weak spot that was planted at random in a code.

Each code is a random one with three checks for each bit and no 4-cycles, and a few more bits that
make a light codeword, a small trapping set, or a codeword with bits of degree 1. No decoder fails
less often than the noise passes halfway to a codeword, which bounds the rate. For a trapping set
the bound is importance sampling around that set alone, less four standard errors.
"""

import collections
import math

import common
import networkx
import numpy as np
import scipy.sparse
import scipy.stats

from rarejax import coding

KINDS = ("codeword", "trapping set", "degree 1")
WRONG = 4.0  # Standard errors under the bound.


def regular(rng: np.random.Generator, n: int) -> scipy.sparse.csr_array:
    """Each bit joins three of the emptiest checks that share no other bit."""
    loads, met, rows = np.zeros(n // 2), [{check} for check in range(n // 2)], []
    for _ in range(n):
        ranks, own = loads + rng.random(len(loads)), []
        for _ in range(3):
            own.append(int(np.argmin(ranks)))
            ranks[list(met[own[-1]])] = np.inf
        for check in own:
            met[check].update(own)
        loads[own] += 1
        rows += own
    return scipy.sparse.csr_array((np.ones(3 * n, np.int8), (rows, np.repeat(range(n), 3))))


def planted(rng: np.random.Generator, n: int, kind: str) -> tuple[coding.Code, np.ndarray]:
    """The code, and the bits of its weak spot."""
    if kind == "degree 1":
        checks = [[0, 1], [0, 2], [0, 3]]
    else:
        graph = networkx.random_regular_graph(3, int(rng.choice([4, 6, 8])), int(rng.integers(1e9)))
        checks = [list(edge) for edge in graph.edges]
        if kind == "trapping set":  # Two checks are left unsatisfied.
            checks = [[checks[0][0]], [checks[0][1]], *checks[1:]]
    size = 1 + max(map(max, checks))
    base = regular(rng, n)
    extra = scipy.sparse.lil_array((base.shape[0], size), dtype=base.dtype)
    for row, bits in zip(rng.permutation(base.shape[0]), checks, strict=False):
        extra[row, bits] = 1
    order = rng.permutation(n + size)
    matrix = scipy.sparse.hstack([base, extra]).tocsc()[:, order]
    return coding.Code(matrix), np.flatnonzero(order >= n)


def main() -> None:
    flags = common.parser(__doc__)
    lengths = (2 * np.geomspace(100, 10_000, 16).round().astype(int)).tolist()
    flags.add_argument("--lengths", type=int, nargs="+", default=lengths)
    flags.add_argument("--sigma", type=float, default=0.5)
    flags.add_argument("--max-seconds", type=float, default=600)
    args = common.start(flags)
    args.sigma = 0.7 if args.quick else args.sigma
    options = {"sigma": args.sigma, "iterations": 20, "max_seconds": args.max_seconds}
    rng, rows = np.random.default_rng(args.seed), []
    for number, n in enumerate([100] if args.quick else args.lengths):
        code, bits = planted(rng, n, kind := KINDS[number % len(KINDS)])
        bound = scipy.stats.norm.sf(math.sqrt(len(bits)) / args.sigma)
        if kind == "trapping set":
            alone = {"method": "mixture", "patterns": [bits], "search": False, "max_frames": 50_000}
            near = coding.error_rate(
                args.seed + 1, code, tune="closed-form", **alone, **options
            ).fer
            bound = near.value * max(1 - WRONG * near.rel_error, 0)
        fer = coding.error_rate(args.seed, code, **options).fer
        row = {"n": code.n, "planted": f"{kind}, {len(bits)} bits", "bound": bound}
        row |= {"FER": fer.value, "error": fer.rel_error, "frames": fer.calls}
        row["wrong"] = bool(fer.value * math.exp(WRONG * min(fer.rel_error, 10)) < bound)
        rows.append({**row, "status": fer.status})
        print(rows[-1], flush=True)
    common.report(args, "planted_weak_spots", rows)
    wrong = sum(row["wrong"] and row["status"] == "ok" for row in rows)
    print(f"ok and wrong: {wrong};", dict(collections.Counter(row["status"] for row in rows)))


if __name__ == "__main__":
    main()
