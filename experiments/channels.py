"""Fading, QAM and a flash memory's read levels, against formulas and against counting.

diversity  a repetition code under Rayleigh fading, and the formula for maximal-ratio combining
counting   `auto` and plain counting near 1e-6, on an LDPC code
floors     `auto` below 1e-12, on the same code
symbols    the model of QAM, and a simulation of random codewords sent as symbols
proposals  the variance of the best shift and of the best tilt, for a sum of 8 LLRs below zero
"""

import math
import sys

import common
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.special
import scipy.stats

from rarejax import coding
from rarejax.coding.channels.modulation import gray_pam
from rarejax.proposals.mixture import Mixture
from rarejax.proposals.tilted import TiltedMixture

DECODER = {"iterations": 10}
# Eb/N0 or σ near 1e-6 and below 1e-12, on MacKay's code 96.3.963.
LEVELS = {"fading": (12.0, 23.0), "16qam": (9.8, 14.5), "flash": (0.425, 0.265)}


def flash(sigma):
    """A cell at ±1 with Gaussian noise, read at five voltages, with the true LLR of each region."""
    reads = sigma * np.array([-np.inf, -1, -0.4, 0, 0.4, 1, np.inf])
    chances = np.diff(scipy.special.ndtr((reads - 1) / sigma))
    return coding.Tabulated(np.log(chances / chances[::-1]), chances, name="flash")


def settings(name, level):
    if name == "flash":
        return {"channel": flash(level)}
    shape = {"fading": "rayleigh"} if name == "fading" else {"modulation": name}
    return {"ebn0_db": level, **shape}


def columns(result):
    line = result.to_dict()
    names = ("fer", "fer_rel_error", "status", "method", "frames", "remainder_share")
    return {name: line.get(name) for name in names}


def diversity(args):
    branches = 5
    code = coding.Code(np.eye(branches - 1, branches) + np.eye(branches - 1, branches, 1))
    options = {"method": "direct", "max_frames": 1000} if args.quick else {"rel_error": 0.02}
    levels = [0] if args.quick else [15, 25, 35.5]
    for result in coding.error_rates(
        args.seed, code, ebn0_db=levels, fading="rayleigh", iterations=5, llr_clip=80, **options
    ):
        wrong = (1 - (1 + 2 * result.settings["sigma"] ** 2) ** -0.5) / 2
        exact = scipy.stats.binom.sf(branches - 1, 2 * branches - 1, wrong)
        yield {"ebn0_db": result.settings["ebn0_db"], "formula": exact, **columns(result)}


def rates(args, depth, **options):
    for name in args.channels:
        level = LEVELS[name][depth]
        result = coding.error_rate(
            args.seed, args.code, **settings(name, level), **DECODER, **options
        )
        print(f"{name} at {level}, {result.method}: {result.fer}", file=sys.stderr, flush=True)
        yield {"channel": name, "level": level, **columns(result)}


def counting(args):
    yield from rates(args, 0)
    yield from rates(args, 0, method="direct", rel_error=args.failures**-0.5)


def floors(args):
    return rates(args, 1, rel_error=args.rel_error)


def symbol_errors(key, code, decoder, sigma, order, fading):
    """Whether one random codeword fails, when its bits `order` fill the symbols of 16-QAM."""
    word_key, gain_key, noise_key = jr.split(key, 3)
    labels, amplitudes = gray_pam(2)
    word = (jr.bernoulli(word_key, shape=(code.k,)) @ code.generator.astype(np.float32)) % 2 > 0
    bits = jnp.pad(word, (0, len(order) - code.n))[order].reshape(-1, 2, 2)  # Symbol, place, axis.
    gains = jnp.sqrt(jr.exponential(gain_key, (len(bits), 1))) if fading else jnp.ones((1, 1))
    sent = gains * jnp.asarray(amplitudes)[2 * bits[:, 0] + bits[:, 1]]
    received = sent + sigma * jr.normal(noise_key, sent.shape)
    logs = [-((received - gains * point) ** 2) / (2 * sigma**2) for point in amplitudes]
    halves = [[[logs[i] for i in np.flatnonzero(bit == b)] for b in (0, 1)] for bit in labels.T]
    llrs = jnp.stack([jnp.logaddexp(*zero) - jnp.logaddexp(*one) for zero, one in halves], axis=1)
    return jnp.any(decoder(llrs.ravel()[np.argsort(order)[: code.n]]).bits != word)


def symbols(args):
    """Bit i has place i mod 4 throughout. Only which bits share a symbol is changed."""
    code, rng = coding.load_code(args.code), np.random.default_rng(args.seed)
    decoder, batch = coding.BeliefPropagation(code, **DECODER), 64 if args.quick else 4096
    in_order = np.arange(4 * math.ceil(code.n / 4))
    shuffled = rng.permuted(in_order.reshape(-1, 4), axis=0).ravel()
    for fading, ebn0_db in [(None, 6.0)] if args.quick else [(None, 6.0), ("rayleigh", 9.0)]:
        model = coding.error_rate(
            args.seed, code, ebn0_db=ebn0_db, modulation="16qam", fading=fading, method="direct",
            rel_error=0.5 if args.quick else 0.03, **DECODER,
        )  # fmt: skip
        sigma, row = model.settings["sigma"], {"fading": fading or "none", "ebn0_db": ebn0_db}
        yield {**row, "bits": "model", "fer": model.fer.value, "rel_error": model.fer.rel_error}
        for name, order in [("in order", in_order), ("shuffled", shuffled)][: 2 - args.quick]:

            @jax.jit
            def count(key, sigma=sigma, order=order, fading=fading):
                keys = jr.split(key, batch)
                errors = jax.vmap(lambda k: symbol_errors(k, code, decoder, sigma, order, fading))
                return errors(keys).sum()

            keys = jr.split(jr.key(args.seed), 1 if args.quick else model.fer.calls // batch + 1)
            errors = sum(int(count(key)) for key in keys)
            fer, error = errors / (batch * len(keys)), max(errors, 1) ** -0.5
            yield {**row, "bits": name, "fer": fer, "rel_error": error}


@jax.jit
def weights_below_zero(key, channel, proposal):
    points = jax.vmap(proposal.sample)(jr.split(key, 100_000))
    return jnp.where(channel(points).sum(axis=1) < 0, -proposal.log_ratios(points), -jnp.inf)


def proposals(args):
    """Each is chosen on one set of draws, and measured on another."""
    choosing, measuring = jr.split(jr.key(args.seed))
    channels = {"fading": coding.Modulated(0.1, fading="rayleigh"), "flash": flash(0.4)}
    for name, channel in channels.items():

        def variance(proposal, key=choosing, channel=channel):
            logs = np.asarray(weights_below_zero(key, channel, proposal), float)
            if np.isfinite(logs).sum() < 1000:
                return math.inf
            weights = np.exp(logs - logs.max())
            return weights.var() / weights.mean() ** 2

        shifts = [Mixture.of_sets(8, [range(8)], shift) for shift in -np.arange(2, 3.3, 0.2)]
        tilts = [TiltedMixture(mixture, channel.tails(8).cells) for mixture in shifts]
        best = {"shift": min(shifts, key=variance), "tilt": min(tilts, key=variance)}
        yield {"channel": name, **{kind: variance(p, measuring) for kind, p in best.items()}}


def main():
    parts = {part.__name__: part for part in (diversity, floors, counting, symbols, proposals)}
    flags = common.parser(__doc__)
    flags.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    flags.add_argument("--channels", nargs="+", choices=LEVELS, default=list(LEVELS))
    flags.add_argument("--code", default="tanner:155", help="the levels suit 96.3.963")
    flags.add_argument("--rel-error", type=float, default=0.15, help="for the floors")
    flags.add_argument("--failures", type=int, default=30, help="to count near 1e-6")
    args = common.start(flags)
    if args.quick:
        args.code, args.parts = "spc:3", ["diversity", "symbols"]
    for name in args.parts:
        common.report(args, f"channels_{name}", list(parts[name](args)))


if __name__ == "__main__":
    main()
