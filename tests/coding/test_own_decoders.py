"""A user's decoder from a C library, a Python file or a callable."""

import json
import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from rarejax import coding
from rarejax.cli import main
from rarejax.coding.decoding.receiver import Receiver
from rarejax.coding.results.identity import warn_of_outdated
from rarejax.core.callbacks import original_errors
from tests.c_decoders import bch_code, built
from tests.stats import assert_agrees

CODE = coding.Code([[1, 1, 0], [0, 1, 1]])
LLR = np.array([[1, -3, 1], [2, 2, -1]], np.float32)
# Soft decoding of a repetition code. Its options name a fault, which only a large batch sets off.
ADDER = r"""
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include "rarejax_decoder.h"
#ifndef GAIN
#define GAIN 1
#endif
static char fault;
void *rarejax_open(int32_t n, int32_t m, const int32_t *start, const int32_t *bit, const char *o) {
    puts("{ chatter");
    fault = *o;
    return n == 3 && m == 2 && start[2] == 4 && bit[3] == 2 ? &fault : NULL;
}
int rarejax_decode(void *d, int64_t frames, const float *llr, float *out, int32_t *iterations) {
    char now = frames > 16 && llr[0] + llr[3] + llr[6] > 100 ? fault : 0;
    if (now == 's') raise(SIGSEGV);
    if (now == 'a') abort();
    if (now == 'e') exit(0);
    for (int i = 0; i < 3 * frames - (now == 'u'); i++) {
        const float *own = llr + i / 3 * 3;
        out[i] = now == 'n' ? NAN : GAIN * (own[0] + own[1] + own[2]);
    }
    if (now == 'i') iterations[0] = -1;
    return now == 'r' ? 17 : 0;
}
void rarejax_close(void *d) {}
"""


def adder(folder, *flags):
    (folder / "adder.c").write_text(ADDER)
    return built(folder / "adder.c", folder, *flags)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return adder(tmp_path_factory.mktemp("adder"))


def script(folder, body):
    (folder / "model.py").write_text(f"import numpy as np\ndef decode(llr, options=''):\n {body}\n")
    return f"{folder / 'model.py'}:decode"


def digest(decoder, **options):
    return Receiver(decoder, **options).for_code(CODE).describe()["decoder_sha256"]


def added(llr):
    return llr.sum(axis=-1, keepdims=True) + 0 * llr


def test_a_c_decoder_counts_a_binomial_tail(tmp_path):
    found = coding.error_rate(
        0,
        bch_code(15, 2),
        sigma=0.7,
        decoder=built("bch", tmp_path),
        method="direct",
        rel_error=0.02,
    )
    exact = scipy.stats.binom.logsf(2, 15, scipy.stats.norm.sf(1 / 0.7))
    assert_agrees(found.fer, exact, resolves=0.1)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_rare_event_methods_take_a_c_decoder(library, method):
    found = coding.error_rate(0, CODE, sigma=0.4, decoder=library, method=method)
    assert_agrees(found.fer, scipy.stats.norm.logsf(math.sqrt(3) / 0.4), resolves=0.5)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("segfault", "adder.so crashed with SIGSEGV.*stored are whole"),
        ("abort", "crashed with SIGABRT"),
        ("exit", "ended its process, with exit status 0"),
        ("return", "`rarejax_decode` returned 17"),
        ("nan", "returned NaN.*bit 0 of frame 0"),
        ("unwritten", "wrote nothing, for bit 2 of frame 19"),
        ("iterations", "returned -1 iterations"),
    ],
)
def test_a_fault_in_c_is_named(library, fault, cause):
    decode = Receiver(library, decoder_options=fault).build(CODE).host_function()
    with pytest.raises(ValueError, match=cause):
        decode(np.full((20, 3), 50.0))


def test_a_crash_leaves_the_output_and_the_stored_work_whole(library, tmp_path, capfd):
    coding.write_alist(CODE, tmp_path / "code.alist")
    words = f"error-rate {tmp_path}/code.alist --sigma 1 0.1 --method direct --send zero --json"
    words += f" --decoder {library} --decoder-options segfault --out {tmp_path}/run.jsonl"
    for _ in range(2):
        assert main(words.split()) == 2
        out, error = capfd.readouterr()
        (stored,) = coding.load_results(tmp_path / "run.jsonl")
        assert json.loads(out)["fer"] == stored.fer.value
        assert re.fullmatch(
            "rarejax: The decoder adder.so crashed with SIGSEGV.*",
            error.replace("{ chatter", "").strip(),
        )


def test_a_file_that_cannot_serve_is_named(library, tmp_path):
    (tmp_path / "text.so").write_text("not a library")
    for decoder, cause in [
        ("./nowhere.so", "nowhere.so does not exist"),
        (tmp_path, "is a folder"),
        (tmp_path / "text.so", "Cannot load the decoder text.so"),
        (adder(tmp_path, "-Drarejax_close=other"), "does not export `rarejax_close`.*decoder.h"),
        (tmp_path / "adder.c", "Build the decoder first"),
        (script(tmp_path, "pass") + "r", "no function `decoder`"),
        (tmp_path / "model.py", "as in .*model.py:decode"),
        ("minsum", "Choose from"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Receiver(decoder).build(CODE)
    with pytest.raises(ValueError, match="refused the code, of 7 bits and 3 checks"):
        Receiver(library).build(coding.load_code("hamming:7"))
    for receiver in (Receiver(library, iterations=5), Receiver(decoder_options="x")):
        with pytest.raises(ValueError, match="has no effect"):
            receiver.for_code(CODE).build(CODE)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return llr[:, :2]", r"float32 of shape \(2, 2\) for LLRs of shape \(2, 3\)"),
        ("return llr < 0", "returned bool"),
        ("return llr, [1, 2, 3]", "one count for each"),
        ("return np.sqrt(llr)", "returned NaN"),
        ("return -llr", "must return positive"),
        ("return {}['gain']", "KeyError: 'gain'. The decoder model.py:decode .*model.py\", line 3"),
        ("raise type('Odd', (Exception,), {})('no luck')", "Odd: no luck.*line 3"),
        ("return (", "SyntaxError.*line 3"),
        ("raise SystemExit(3)", "exit status 3"),
    ],
)
def test_a_fault_in_python_exits_with_2_and_one_line(tmp_path, capsys, body, cause):
    assert main(["error-rate", "spc:3", "--sigma", "1", "--decoder", script(tmp_path, body)]) == 2
    assert re.fullmatch(f"rarejax: .*{cause}.*\n", capsys.readouterr().err)


def test_an_exception_in_compiled_code_comes_back_as_it_was(caplog):
    error = ZeroDivisionError("too sure")

    def fragile(llr):
        if llr.max() > 1000:
            raise error
        return llr

    decoder = coding.CustomDecoder(CODE, fragile, on_host=True)
    with (
        pytest.raises(ZeroDivisionError, match=r"too sure.*in fragile") as caught,
        original_errors(),
    ):
        jax.block_until_ready(jax.jit(jax.vmap(decoder))(1000 * LLR))
    assert caught.value is error
    assert not caplog.records


def test_another_function_does_not_recompile_and_results_may_be_kept():
    traces, reused = [], np.zeros((16, 3), np.float32)
    program = eqx.filter_jit(lambda decoder: traces.append(1) or jax.vmap(decoder)(LLR).llr)
    for gain in (1, 2):
        function = lambda llr, gain=gain: np.multiply(llr, gain, out=reused[: len(llr)])  # noqa: E731
        decoder = coding.CustomDecoder(CODE, function, on_host=True)
        kept, _ = decoder.host_function()(LLR)
        decoder.host_function()(-LLR)
        assert np.array_equal(program(decoder), gain * LLR)
        assert np.array_equal(kept, gain * LLR)
    assert len(traces) == 1
    same = eqx.filter_jit(lambda decoder: decoder)
    same(coding.CustomDecoder(CODE, added, on_host=True))
    assert same(decoder).function is decoder.function is function
    assert not decoder.traits().hard_outputs
    assert decoder.host_function()(LLR[:0])[0].shape == (0, 3)
    copy = pickle.loads(pickle.dumps(coding.CustomDecoder(CODE, added, on_host=True)))
    assert np.array_equal(program(copy), added(LLR))


def test_infinite_posteriors_are_legal():
    decoder = coding.CustomDecoder(CODE, lambda llr: jnp.inf * jnp.sign(added(llr)))
    event = coding.DecodingFailure(CODE, decoder, coding.AWGN(1.0))
    assert jax.vmap(event)(jnp.array([[0.0] * 3, [-2.0] * 3])).score.tolist() == [-1, 0]
    assert decoder.traits().hard_outputs
    assert decoder.host_function() is None


def test_a_rebuild_changes_the_identity_but_not_a_running_decoder(tmp_path):
    path = adder(tmp_path)
    running = Receiver(path).for_code(CODE)
    before = digest(path)
    assert digest(path, decoder_options="x") == before  # The options are a setting of their own.
    assert Receiver(path, decoder_options="x").for_code(CODE).describe() != running.describe()
    adder(tmp_path, "-DGAIN=2")
    assert running.describe()["decoder_sha256"] == before != digest(path)
    decode = running.build(CODE).host_function()
    decode.function._idle.clear()  # So that every instance starts after the rebuild.
    with ThreadPoolExecutor(2) as threads:
        assert all(np.array_equal(x, added(LLR)) for x, _ in threads.map(decode, [LLR] * 4))


def test_a_scripts_identity_covers_the_modules_beside_it(tmp_path):
    (tmp_path / "model.py").write_text("from part import GAIN\ndecode = lambda x: GAIN * x\n")
    (tmp_path / "part.py").write_text("GAIN = 1")
    running = Receiver(f"{tmp_path}/model.py:decode").for_code(CODE)
    (tmp_path / "part.py").write_text("GAIN = 2")
    assert running.describe()["decoder_sha256"] != digest(f"{tmp_path}/model.py:decode")
    running.decoder.function._idle.clear()
    with pytest.raises(ValueError, match="changed during the run"):
        running.decoder.host_function()(LLR)


def test_a_script_gets_its_options(tmp_path):
    model = Receiver(script(tmp_path, "llr *= float(options); return llr, 4"), decoder_options="3")
    decoder = model.build(CODE)
    assert np.array_equal(decoder.host_function()(LLR)[0], 3 * LLR)
    assert decoder.traits().iterations == 4


def test_a_callable_resumes_only_its_own_runs(tmp_path):
    def rate(weights):
        """The function reads a file, so only its decisions can tell it from the others."""
        np.save(path := str(tmp_path / "weights.npy"), weights)
        function = lambda llr: added(llr * np.load(path))  # noqa: E731
        decoder = coding.CustomDecoder(CODE, function, on_host=True, name="same")
        return coding.error_rate(0, CODE, sigma=1, decoder=decoder, method="direct", out=out)

    out = tmp_path / "run.jsonl"
    first, other, again = rate([1, 1, 1]), rate([1, 0, 0]), rate([1, 1, 1])
    assert first.fer.value == again.fer.value < other.fer.value / 2
    assert len(coding.pool_results(stored := coding.load_results(out))) == len(stored) == 2
    warn_of_outdated([first.settings, {"decoder": "min-sum"}, None])
    with pytest.warns(UserWarning, match="'custom:same' by its name alone"):
        warn_of_outdated([{"decoder": "custom:same"}])
