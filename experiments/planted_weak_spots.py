"""Whether `auto` finds a weak spot that was planted at random in a code.

Each code is a random one with three checks for each bit, and a few more bits that make a light
codeword, a small trapping set, or a codeword with bits of degree 1. No decoder fails less often
than the noise passes halfway to a codeword, which bounds the rate. For a trapping set the bound is
importance sampling around that set alone, less four standard errors.
"""

import collections
import math

import common
import networkx
import numpy as np
import scipy.sparse
import scipy.stats

from rarejax import coding
from rarejax.runner import Budget
from rarejax.runner.evaluator import Evaluator

KINDS = ("codeword", "trapping set", "degree 1")
WRONG = 4.0  # Standard errors under the bound.
DRAWS = 2048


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
    base = coding.load_code(f"neal:{n}").matrix
    extra = scipy.sparse.lil_array((base.shape[0], size), dtype=base.dtype)
    for row, bits in zip(rng.permutation(base.shape[0]), checks, strict=False):
        extra[row, bits] = 1
    order = rng.permutation(n + size)
    return coding.Code(scipy.sparse.hstack([base, extra]).tocsc()[:, order]), np.flatnonzero(
        order >= n
    )


def sampled_bound(
    rng: np.random.Generator, code: coding.Code, bits: np.ndarray, sigma: float
) -> float:
    event = coding.DecodingFailure(code, coding.BeliefPropagation(code), coding.AWGN(sigma))
    noise, shift = rng.standard_normal((DRAWS, code.n), np.float32), -1.2 / sigma
    noise[:, bits] += shift
    weights = np.exp(len(bits) * shift**2 / 2 - shift * noise[:, bits].sum(axis=1, dtype=float))
    terms = weights * Evaluator(event, 128).at(noise, Budget(1)).failed
    terms = np.minimum(terms, np.sort(terms)[-DRAWS // 50])  # Capping only lowers the bound.
    return max(terms.mean() - WRONG * terms.std() / math.sqrt(DRAWS), 0)


def main() -> None:
    flags = common.parser(__doc__)
    lengths = (2 * np.geomspace(100, 10_000, 16).round().astype(int)).tolist()
    flags.add_argument("--lengths", type=int, nargs="+", default=lengths)
    flags.add_argument("--sigma", type=float, default=0.5)
    flags.add_argument("--max-seconds", type=float, default=600)
    args = common.start(flags)
    args.sigma = 0.7 if args.quick else args.sigma
    rng, rows = np.random.default_rng(args.seed), []
    for number, n in enumerate([100] if args.quick else args.lengths):
        code, bits = planted(rng, n, kind := KINDS[number % len(KINDS)])
        bound = scipy.stats.norm.sf(math.sqrt(len(bits)) / args.sigma)
        if kind == "trapping set":
            bound = sampled_bound(rng, code, bits, args.sigma)
        result = coding.error_rate(args.seed, code, sigma=args.sigma, max_seconds=args.max_seconds)
        fer = result.fer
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
