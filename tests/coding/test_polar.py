"""Polar codes, and their decoders against a plain one that takes a bit at a time."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.stats

from rarejax import coding
from rarejax.cli import main
from rarejax.coding import PolarCode, SuccessiveCancellation
from rarejax.coding.codes.crc import NAMED, crc_polynomial
from rarejax.coding.codes.reliability import mean_llrs, nr_order
from rarejax.coding.host_failure import host_test
from rarejax.coding.problem import Problem
from tests.accelerator import assert_lowers, forced
from tests.stats import FALSE_ALARM, assert_agrees

CRC6 = [1, 1, 0, 0, 0, 0, 1]


def generator(n):
    return functools.reduce(
        np.kron, [[[1, 0], [1, 1]]] * (n.bit_length() - 1), np.ones((1, 1), int)
    )


def remainder(bits, polynomial):
    """By long division, with the highest power first."""
    bits = np.array(bits)
    for i in range(len(bits) - len(polynomial) + 1):
        bits[i : i + len(polynomial)] ^= bits[i] * np.array(polynomial, bits.dtype)
    return bits[len(bits) - len(polynomial) + 1 :]


def next_llr(llr, u, g):
    """Of the next bit of u on each path, given that path's earlier bits."""
    half = llr.shape[-1] // 2
    if not half:
        return llr[..., 0]
    a, b = llr[..., :half], llr[..., half:]
    if u.shape[-1] < half:
        return next_llr(np.sign(a) * np.sign(b) * np.minimum(abs(a), abs(b)), u, g)
    return next_llr(b + a * (1 - 2 * (u[..., :half] @ g[:half, :half] % 2)), u[..., half:], g)


def plain_list_decoder(code, llr, size, polynomial):
    """The words and the verdicts of the CRC, for a batch of frames."""
    g, frames = generator(code.n), np.arange(len(llr))[:, None]
    u, metrics = np.zeros((len(llr), 1, 0), int), np.zeros((len(llr), 1))
    for is_frozen in code.frozen:
        own = next_llr(llr[:, None].astype(float), u, g)
        values = [0] if is_frozen else [0, 1]
        u = np.hstack([np.dstack([u, np.full(metrics.shape, bit)]) for bit in values])
        metrics = np.hstack([metrics + abs(own) * ((own < 0) != bit) for bit in values])
        best = np.argsort(metrics, axis=1)[:, :size]
        u, metrics = u[frames, best], metrics[frames, best]
    carried = (u @ g % 2 if code.systematic else u)[..., ~code.frozen]
    passes = np.array([[not remainder(x, polynomial).any() for x in paths] for paths in carried])
    return u[frames[:, 0], passes.argmax(axis=1)] @ g % 2, passes.any(axis=1)


def decode(code, size, llr):
    seeds = np.random.default_rng(1).integers(2**32, size=len(llr), dtype=np.uint32)
    decoded = jax.vmap(SuccessiveCancellation(code, size))(llr.astype(np.float32), seeds)
    return np.asarray(decoded.bits), np.asarray(decoded.valid)


def random_words(code, count, rng):
    return code.encode(rng.integers(2, size=(count, code.k)))


SCATTERED = [0, 1, 3, 4, 5, 6, 7, 10, 12, 13, 19, 22, 23, 30, 31]  # No sound design has these.


@pytest.mark.parametrize(
    ("n", "k", "options", "size"),
    [
        (128, 70, {}, 1),
        (32, 11, {"crc": "crc6", "frozen": SCATTERED}, 1),
        (32, 11, {"crc": "crc6", "frozen": SCATTERED, "systematic": True}, 3),
        (64, 40, {"crc": "crc6"}, 8),
        (8, 2, {}, 8),
    ],
)
def test_decoders_agree_with_a_plain_one_frame_by_frame(n, k, options, size):
    code, rng = PolarCode(n, k, **options), np.random.default_rng(0)
    sent = random_words(code, 300, rng)
    sigma = coding.sigma_from_db(1.0, code.rate)
    llr = np.float32(1 - 2.0 * sent + sigma * rng.standard_normal(sent.shape))
    words, passes = plain_list_decoder(code, llr, size, CRC6 if options else [1])
    bits, valid = decode(code, size, llr)
    assert np.array_equal(bits, words)
    assert np.array_equal(valid, passes)
    assert 10 < np.any(bits != sent, axis=1).sum() < 290
    assert np.array_equal(valid, ~np.any(code.matrix @ bits.T.astype(int) % 2, axis=0))


@pytest.mark.parametrize("size", [1, 4])
def test_ties_favour_no_word(size):
    """The zero word fails as often as random ones, with erasures and with flips; false alarms 4e-4.

    Without the coin for an LLR of 0, the zero word never fails on the erasure channel.
    """
    code, rng = PolarCode(16, 6, crc="x^2+x+1"), np.random.default_rng(2)
    for harm, chance in ((0.0, 0.5), (-1.0, 0.12)):
        llr = np.where(rng.random((20_000, code.n)) < chance, harm, 1.0)
        sent = random_words(code, len(llr), rng)
        zero = decode(code, size, llr)[0].any(axis=1)
        other = np.any(decode(code, size, llr * (1 - 2.0 * sent))[0] != sent, axis=1)
        only_zero, differ = np.sum(zero & ~other), np.sum(zero != other)
        assert zero.mean() > 0.1
        assert scipy.stats.binomtest(only_zero, differ).pvalue > FALSE_ALARM


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("n", [16, 256])
def test_words_carry_the_message_and_its_crc(n, systematic):
    code, rng = (
        PolarCode(n, n // 2 - 3, crc="crc6", systematic=systematic),
        np.random.default_rng(0),
    )
    messages = rng.integers(2, size=(20, code.k))
    words = code.encode(messages)
    u = words @ generator(n) % 2
    carried = (words if systematic else u)[:, ~code.frozen]
    assert not u[:, code.frozen].any()
    assert np.array_equal(carried[:, : code.k], messages)
    assert not any(remainder(bits, CRC6).any() for bits in carried)
    assert not np.any(code.matrix @ words.T.astype(int) % 2)
    assert coding.Code(code.matrix).k == code.k
    wrong = rng.random((20, n)) < 0.1
    errors = np.sum(code.message(words ^ wrong) != messages, axis=1)
    assert np.array_equal(code.message_errors(wrong), errors)
    assert np.array_equal(jax.jit(jax.vmap(code.message_errors.__call__))(wrong), errors)


def test_crcs_give_the_catalogued_check_values():
    """Those of CRC-16/XMODEM, CRC-24/LTE-A and CRC-24/LTE-B, for the text 123456789."""
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    for name, check in (("crc16", 0x31C3), ("crc24a", 0xCDE703), ("crc24b", 0x23EF52)):
        code = PolarCode(128, 72, crc=name, systematic=True)
        assert int("".join(map(str, code.encode(message)[~code.frozen][72:])), 2) == check
    assert crc_polynomial("D^11+D^10+D^9+D^5+1") == NAMED["crc11"]
    powers = (24, 23, 21, 20, 17, 15, 13, 12, 8, 4, 2, 1, 0)
    assert sum(2**power for power in powers) == NAMED["crc24c"]


def test_both_orders_rank_a_bit_above_those_whose_ones_it_has():
    """That holds on every channel, so a slip in the table or in the recursion would break it."""
    assert sorted(nr_order(1024)) == list(range(1024))
    for quality in (np.argsort(nr_order(1024)), mean_llrs(4096, 0.5, 2.0)):
        bits = np.arange(len(quality))
        assert all(np.all(quality[bits | 1 << j] >= quality) for j in range(10))
    designed = PolarCode(1024, 512, design_ebn0_db=2.5)
    assert 0 < np.sum(designed.frozen != PolarCode(1024, 512).frozen) < 16
    assert PolarCode(2048, 1024).design["construction"].startswith("Gaussian approximation at 3.")


@pytest.mark.parametrize(
    "text",
    [
        "8\nawgn\n0.5\n7 6 5 3 4 2 1 0\n",
        "16\nawgn\n*\n15 14 13 11 7 12 10 9 6 5 3 8 4 2 1 0",
        "0 1 2 4 3 5 6 7",
        "# frozen\n[0, 1, 2, 4]",
        "3,5,6,7",
        "1 1 1 0 1 0 0 0",
        "00010111\r\n",
    ],
)
def test_files_of_frozen_bits(text, tmp_path):
    (path := tmp_path / "frozen.txt").write_text(text)
    assert coding.load_code("polar:8:4", frozen=path).digest == PolarCode(8, 4).digest


def test_options_change_the_identity_and_survive_puncturing():
    options = [{}, {"crc": "crc6"}, {"systematic": True}, {"design_ebn0_db": -10}]
    codes = [coding.load_code("polar:128:64", **each) for each in options]
    assert len({code.digest for code in codes}) == len(codes)
    punctured = coding.load_code(codes[0].without([0, 1]), crc="crc6")
    assert punctured.digest == codes[1].without([0, 1]).digest != codes[1].digest
    assert punctured.rate == 64 / 126
    assert PolarCode(4, 2, frozen=[0, 3]).without(shortened=[3]).rate == 2 / 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("polar:100:50", "2, 4, 8"),
        ("polar:64:64", "from 1 to 63"),
        ("polar:32:30 --crc crc6", "beside a CRC of 6"),
        ("polar:64:32 --crc crc7", "choose from crc6"),
        ("polar:64:32 --crc 0x1021", "without its leading term"),
        ("polar:64:32 --crc x^3+x", "end in + 1"),
        ("polar:64:32 --design-ebn0 nan", "design point"),
        ("polar:64:32 --frozen missing.txt", "missing.txt: cannot be read"),
        ("polar:64:32 --decoder sc --list 4", "`list_size` has no effect"),
        ("polar:64:32 --decoder scl --list 0", "list size is 0"),
        ("polar:64:32 --iterations 5", "`iterations` has no effect"),
        ("polar:64:32 --decoder algebraic", "needs a code named bch"),
        ("polar:64:32 --shorten 63", "depends on the message"),
        ("hamming:7 --decoder sc", "needs a code named polar"),
        ("bch:15:7 --crc crc6", "only to polar"),
    ],
)
def test_what_does_not_apply_is_refused(flags, cause, capsys):
    assert main(["error-rate", *flags.split(), "--ebn0", "3"]) == 2
    assert cause in capsys.readouterr().err


def test_the_default_run_gives_the_exact_rates_of_the_message():
    """Against every pattern of flips; false alarms 2e-4. It would fail on the codeword's bits.

    A list of 4 holds all words of this code, so it decodes to a nearest one, by lot among equals.
    """
    code, crossover = PolarCode(8, 2), 0.01
    flips, messages = (np.array(list(itertools.product([0, 1], repeat=n))) for n in (8, 2))
    distances = np.sum(flips[:, None] != code.encode(messages), axis=2)
    nearest = distances == distances.min(axis=1, keepdims=True)
    chances = np.prod(np.where(flips, crossover, 1 - crossover), axis=1)
    decoded_as = chances @ (nearest / nearest.sum(axis=1, keepdims=True))
    result = coding.error_rate(0, "polar:8:2", list_size=4, crossover=crossover, rel_error=0.03)
    assert (result.method, result.status, result.settings["decoder"]) == ("smc", "ok", "scl")
    assert_agrees(result.fer, np.log(decoded_as[1:].sum()), resolves=0.15)
    assert_agrees(result.ber, np.log(decoded_as @ messages.mean(axis=1)), resolves=0.15)


def test_a_host_decoder_is_judged_on_the_message():
    """Flipping the first bit of a word changes only u's first, which is frozen."""
    code = PolarCode(8, 4)
    decoder = coding.CustomDecoder(code, lambda llr: llr, on_host=True)
    test = host_test(Problem(code, coding.DecodingFailure(code, decoder, coding.AWGN(1.0))))
    llr = np.float32(1 - 2 * np.eye(8)[[0, 3, 7]])
    verdicts = test.function((llr, np.zeros(llr.shape, bool)))
    assert verdicts.losses[:, 0].tolist() == [0, 1 / 4, 1]


def test_the_decoders_lower_for_accelerators():
    polar, bch = PolarCode(16, 6, crc="crc6"), coding.BchCode(15, 7)
    with forced():
        for code, decoder in (
            (polar, SuccessiveCancellation(polar)),
            (polar, SuccessiveCancellation(polar, 4)),
            (bch, coding.Algebraic(bch)),
        ):
            event = coding.DecodingFailure(code, decoder, coding.AWGN(1.0))
            assert_lowers(
                jax.vmap(lambda x, event=event: event(x).score), np.zeros((4, code.n), "f")
            )
