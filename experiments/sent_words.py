"""Random words and real symbols against plain counts in NumPy, and against closed forms.

The counts use none of rarejax's channels, encoder or estimators. They share only its decoders.
"""

import itertools
import math
import time

import common
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax import coding

BATCH = 4096


def tie_is_zero(code: coding.Code, iterations: int) -> coding.CustomDecoder:
    """Fixed-point min-sum in which a posterior of 0 decides 0, as a sign bit does in hardware."""
    options = {"bits": (4, 4), "step": 1.5, "early_stop": False}
    inner = coding.BeliefPropagation(code, "min-sum", iterations=iterations, **options)
    return coding.CustomDecoder(code, lambda llr: inner(llr, jnp.uint32(0)).llr + 0.75)


def count(code: coding.Code, decoder: coding.AbstractDecoder, llrs, errors: int) -> tuple:
    """The frame error rate and its relative error, where `llrs(rng, words)` is the channel."""
    rng, decode = np.random.default_rng(1), eqx.filter_jit(lambda d, llr: jax.vmap(d)(llr).bits)
    generator, failures, frames = code.generator.astype(np.float32), 0, 0
    while failures < errors:
        words = (rng.integers(2, size=(BATCH, code.k)).astype(np.float32) @ generator).astype(
            int
        ) & 1
        wrong = np.asarray(decode(decoder, llrs(rng, words).astype(np.float32))) != words
        failures, frames = failures + wrong[:, : code.info_bits].any(axis=1).sum(), frames + BATCH
    return failures / frames, failures**-0.5


def bpsk(sigma: float):
    def llrs(rng: np.random.Generator, words: np.ndarray) -> np.ndarray:
        return 2 * (1 - 2 * words + sigma * rng.standard_normal(words.shape, np.float32)) / sigma**2

    return llrs


def qam16(code: coding.Code, sigma: float, fading: bool):
    """The interleaver of 3GPP TS 38.212, 5.4.2.2, and the points of TS 38.211, 5.1.4."""
    order = code.transmitted.reshape(4, -1).T
    labels = np.array(list(itertools.product((0, 1), repeat=4)))
    s = 1 - 2 * labels.T
    points = (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / math.sqrt(10)

    def llrs(rng: np.random.Generator, words: np.ndarray) -> np.ndarray:
        sent = points[words[:, order] @ [8, 4, 2, 1]]
        noise, gain = rng.standard_normal((2, *sent.shape, 2)) @ [1, 1j]
        gain = gain / math.sqrt(2) if fading else np.ones(sent.shape)
        gaps = (gain * sent + sigma * noise)[..., None] - gain[..., None] * points
        odds = np.exp(-(gaps.real**2 + gaps.imag**2) / (2 * sigma**2)) + 1e-300
        llr = np.zeros(words.shape)
        llr[:, order] = np.log(odds @ (1 - labels)) - np.log(odds @ labels)
        llr[:, code.shortened] = 1000
        return llr

    return llrs


def main() -> None:
    flags = common.parser(__doc__)
    parts = ("asymmetric", "qpsk", "16qam")
    flags.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args, rows = common.start(flags), []
    errors, rel_error = (5, 0.5) if args.quick else (150, 0.1)

    def compare(case: str, code: coding.Code, reference: tuple | None, **settings) -> None:
        began = time.process_time()
        result = coding.error_rate(args.seed, code, **{"rel_error": rel_error, **settings})
        value, error = reference or (math.nan, math.nan)
        row = {"case": case, "ours": result.fer.value, "error": result.fer.rel_error}
        row |= {"reference": value, "its error": error, "send": result.settings["send"]}
        row |= {"method": result.method, "status": result.status}
        rows.append(row | {"CPU seconds": time.process_time() - began})
        print(rows[-1], flush=True)

    if "asymmetric" in args.parts and not args.quick:
        code = coding.load_code("tanner:155")
        decoder = tie_is_zero(code, 3)
        counted = count(code, decoder, bpsk(coding.sigma_from_db(7, code.rate)), errors)
        compare("a tie is 0, 7 dB", code, counted, ebn0_db=7, decoder=decoder)
        compare("a tie is 0, 10 dB", code, None, ebn0_db=10, decoder=decoder, method="smc")
    if "qpsk" in args.parts:
        options = {"modulation": "qpsk", "fading": "rayleigh", "real_symbols": True}
        for bits, sigma in [(2, 0.1)] if args.quick else [(4, 0.03), (4, 0.006), (6, 0.015)]:
            code = coding.Code(np.eye(bits - 1, bits) + np.eye(bits - 1, bits, 1))
            p, fades = (1 - (1 + 2 * sigma**2) ** -0.5) / 2, bits // 2  # Proakis (2001), 14.4-15.
            exact = p**fades * sum(math.comb(fades - 1 + i, i) * (1 - p) ** i for i in range(fades))
            case = f"{bits} copies in QPSK, σ {sigma}"
            compare(case, code, (exact, 0), sigma=sigma, decoder="map", **options)
    if "16qam" in args.parts and not args.quick:
        code = coding.load_code("nr:64:128")
        for fading, ebn0_db in (("rayleigh", 9), (None, 6)):
            channel = qam16(code, coding.sigma_from_db(ebn0_db, 4 * code.rate), bool(fading))
            counted = count(code, coding.BeliefPropagation(code), channel, 4 * errors)
            options = {"modulation": "16qam", "fading": fading, "ebn0_db": ebn0_db}
            options |= {"rel_error": rel_error / 2}
            case = f"16-QAM, {fading or 'no'} fading, {ebn0_db} dB"
            compare(case, code, counted, real_symbols=True, **options)
            compare(f"{case}, independent bits", code, None, method="direct", **options)
    common.report(args, "sent_words", rows)


if __name__ == "__main__":
    main()
