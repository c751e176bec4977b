"""Layouts with sizes in another order, with padding, or with a list of information bits."""

import jax.numpy as jnp
import numpy as np
import pytest

from rarejax import coding
from rarejax.coding.codes.dvb import from_addresses
from rarejax.coding.codes.lifting import lift

CHECKS = np.array([[1, 1, 0, 1, 0, 0], [0, 1, 1, 0, 1, 1], [1, 0, 0, 0, 0, 1]])
SHIFTS = np.array([[0, 4, 2, 3], [1, -1, 3, 0]])
ROWS = "0 4 2 3\n1 -1 3 0\n"
LAYOUTS = {
    "sizes, then padded lists": ("6 3 4\n1 2 4 0\n2 3 5 6\n6 1 0 0\n", {}, CHECKS),
    "padded lists": ("1 2 4 0\n2 3 5 6\n1 6 0 0\n", {}, CHECKS),
    "short lists for bits": ("0 2\n0 1\n1\n0\n1\n1 2\n", {"transpose": True}, CHECKS),
    "Z first": ("5 2 4\n" + ROWS, {}, lift(SHIFTS, 5)),
    "rows first": ("2 4 5\n" + ROWS, {}, lift(SHIFTS, 5)),
    "counted addresses": (
        "3 5 100 201\n2 0 33 0\n2 7 0 0\n",
        {"length": 1440},
        from_addresses([np.array(row) for row in ([5, 100, 201], [0, 33], [7, 0])], 1440),
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_layout_is_read(name, tmp_path):
    text, hints, matrix = LAYOUTS[name]
    (path := tmp_path / "h").write_text(text)
    assert coding.load_code(path, **hints).digest == coding.Code(matrix).digest


def test_a_doubtful_zero_is_refused_with_a_line_that_settles_it(tmp_path):
    (path := tmp_path / "h").write_text(text := "2 1 0\n3 4 2\n")
    with pytest.raises(ValueError, match="begin the file with the line `4 2 3`"):
        coding.load_code(path)
    path.write_text("4 2 3\n" + text)
    assert coding.load_code(path).matrix.toarray().tolist() == [[1, 1, 0, 0], [0, 1, 1, 1]]


def test_errors_are_counted_on_the_bits_that_are_named(tmp_path):
    coding.write_alist(coding.Code(CHECKS), path := tmp_path / "h")
    path.write_text(path.read_text() + "3\n4 0 2\n")
    code = coding.load_code(path)
    decoded = coding.Decoded(jnp.ones(6), jnp.arange(6) >= 4, jnp.int32(1), jnp.array(False))
    for named, share in ((None, 1 / 3), ("last:4", 1 / 2), (4, 0)):
        decoder = coding.BeliefPropagation(code)
        event = coding.DecodingFailure(code, decoder, coding.AWGN(1), info_bits=named)
        assert np.exp(event.judge(decoded).log_losses[0]) == pytest.approx(share)
