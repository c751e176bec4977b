"""`probability` and `evidence` on awkward models with exact answers, over several seeds."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
import scipy.special
import scipy.stats as st

import rarejax

_WRONG = 4  # Standard errors.
Case = tuple[Callable[[int], Any], float]  # A run from a seed, and the log of the exact answer.


def _within_a_limit(margin: Callable[[Any], Any], inputs: Any) -> Callable[[int], Any]:
    return lambda seed: rarejax.probability(
        seed, margin, inputs, 0.1, batched=True, max_calls=400_000
    )


def overload_or_fade() -> Case:
    def margin(x: np.ndarray) -> np.ndarray:
        return np.where((x[:, 0] > 5) | (np.sum(x[:, 1:13] ** 2, axis=1) < 0.5), -1.0, 1.0)

    return _within_a_limit(margin, 25), math.log(st.norm.sf(5) + st.chi2.cdf(0.5, 12))


def queue() -> Case:
    """Its length goes up with probability 0.3 in each of 500 slots, and must not reach 22."""
    steps = 0.3 * np.eye(23, k=1) + 0.7 * np.eye(23, k=-1)
    steps[0, 0], steps[22] = 0.7, np.eye(23)[22]

    def margin(arrivals: np.ndarray) -> np.ndarray:
        net = np.cumsum(2 * arrivals - 1, axis=1)
        return 22 - np.max(net - np.minimum.accumulate(np.minimum(net, 0), axis=1), axis=1)

    exact = np.linalg.matrix_power(steps, 500)[0, 22]
    return _within_a_limit(margin, [st.bernoulli(0.3)] * 500), math.log(exact)


def majority_votes() -> Case:
    """Five groups of five units, of which any group fails if three of its units do."""

    def margin(down: np.ndarray) -> np.ndarray:
        return np.where(down.reshape(-1, 5, 5).sum(axis=2).max(axis=1) >= 3, -1.0, 1.0)

    exact = -math.expm1(5 * st.binom.logcdf(2, 5, 1e-3))
    return _within_a_limit(margin, [st.bernoulli(1e-3)] * 25), math.log(exact)


def thin_band() -> Case:
    def margin(x: np.ndarray) -> np.ndarray:
        return np.minimum(np.abs(x[:, 0] - 0.3) - 1e-5, 4.5 - x[:, 1])

    return _within_a_limit(margin, [st.uniform(-1, 2), st.norm()]), math.log(1e-5 + st.norm.sf(4.5))


def student_loads() -> Case:
    loads = st.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], df=6)

    def run(seed: int) -> Any:
        return rarejax.probability(seed, lambda x: 40 - x.sum(axis=1), loads, 0.1, batched=True)

    return run, st.t.logsf(40 / math.sqrt(3), 6)


def _evidence(log_likelihood: Any, prior: Any, **options: Any) -> Callable[[int], Any]:
    return functools.partial(
        rarejax.evidence, log_likelihood=log_likelihood, prior=prior, **options
    )


def dirichlet_prior() -> Case:
    counts = np.array([5.0, 2, 9])
    exact = scipy.special.gammaln(counts + 1).sum() - math.lgamma(19) + math.log(2)
    return _evidence(lambda w: np.log(w) @ counts, st.dirichlet([1, 1, 1]), batched=True), exact


def correlated_prior() -> Case:
    prior = st.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])
    return _evidence(lambda w: -((w - 1) ** 2).sum() / 2, prior), -math.log(3.36) / 2 - 1 / 2.8


def groups(centred: bool) -> Case:
    """Given their spread, the six groups' data are jointly normal, so one quadrature is exact."""
    data, errors = np.array([1.2, -0.7, 3.1, 0.4, 2.2, 5]), np.array([0.5, 0.8, 0.4, 1, 0.6, 0.3])
    prior: dict[str, Any] = {"mean": st.norm(0, 5), "spread": st.halfcauchy(0, 2)}
    prior["own"] = st.norm(np.zeros(6))
    if centred:
        prior["own"] = lambda mean, spread: st.norm(mean * np.ones(6), spread)

    def log_likelihood(p: dict) -> Any:
        means = p["own"] if centred else p["mean"] + p["spread"] * p["own"]
        return jax.scipy.stats.norm.logpdf(data, means, errors).sum()

    def given(spread: float) -> float:
        return st.multivariate_normal(cov=25 + np.diag(errors**2 + spread**2)).pdf(data)

    exact = prior["spread"].expect(given, ub=1e3, epsabs=0)
    return _evidence(log_likelihood, prior), math.log(exact)


def sentinel() -> Case:
    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.where(np.max(np.abs(x - [0.7, 0.2]), axis=1) < 1e-3, 0, -1e300)

    prior = st.uniform([0, 0])
    return _evidence(log_likelihood, prior, batched=True, max_calls=2_000_000), 2 * math.log(0.002)


def prior_in_conflict() -> Case:
    prior = {"rate": st.gamma(2), "unused": st.uniform()}
    run = _evidence(lambda p: st.poisson.logpmf(2000, p["rate"]), prior, batched=True)
    return run, st.nbinom.logpmf(2000, 2, 0.5)


CASES: dict[str, Callable[[], Case]] = {
    "thin band": thin_band,
    "overload or fade": overload_or_fade,
    "queue": queue,
    "majority votes": majority_votes,
    "student loads": student_loads,
    "dirichlet prior": dirichlet_prior,
    "correlated prior": correlated_prior,
    "groups, not centred": functools.partial(groups, False),
    "groups, conditional": functools.partial(groups, True),
    "sentinel": sentinel,
    "prior in conflict": prior_in_conflict,
}


def summary(name: str, case: Case, seeds: range) -> dict:
    results = list(map(case[0], seeds))
    gaps = np.array([each.log_value - case[1] for each in results])
    scores = gaps / [each.rel_error for each in results]
    sound = np.array([each.status == "ok" for each in results])
    for each in itertools.compress(results, ~sound):
        print(name, each, *each.warnings, flush=True)
    return {
        "case": name,
        "ok": int(sound.sum()),
        "ok and wrong": int(np.sum(sound & (np.abs(scores) > _WRONG))),
        "covered": sum(x.log_interval()[0] <= case[1] <= x.log_interval()[1] for x in results),
        "mean gap in the log": float(gaps.mean()),
        "RMSE of the log": math.sqrt(np.mean(gaps**2)),
        "spread / error": math.sqrt(np.mean(scores**2)),
        "median calls": int(np.median([each.calls for each in results])),
    }


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=10)
    flags.add_argument("--only", nargs="+", choices=CASES, metavar="NAME")
    args = common.start(flags)
    count, names = (1, ["student loads"]) if args.quick else (args.runs, args.only or CASES)
    seeds, rows = range(args.seed * count, (args.seed + 1) * count), []
    for name in names:
        rows.append(summary(name, CASES[name](), seeds))
        print(rows[-1], flush=True)
    common.report(args, "hard_cases", rows)


if __name__ == "__main__":
    main()
