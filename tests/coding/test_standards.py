"""The codes of 5G NR, Wi-Fi and DVB-S2."""

import numpy as np
import pytest

from rarejax.coding import Code, Modulated, load_code
from rarejax.coding.channels.interpolated import over_code
from rarejax.coding.codes import dvb, nr
from rarejax.coding.codes.lifting import lift
from rarejax.coding.codes.wifi_tables import SHIFTS


@pytest.mark.parametrize(
    ("sizes", "columns", "size", "rows"),
    [  # Worked by hand from clauses 5.2.2, 5.4.2.1 and 7.2.2.
        ("512:1024", 10, 64, 10),
        ("8448:25344", 22, 384, 46),
        ("8448:9000", 22, 384, 4),
        ("40:400", 10, 7, 42),
        ("192:400", 10, 32, 9),
        ("193:400", 10, 26, 10),
        ("561:1200", 10, 64, 12),
        ("641:1300", 10, 72, 12),
        ("308:400", 10, 40, 5),
        ("309:400", 22, 15, 9),
        ("1000:1493", 10, 104, 7),
        ("1000:1492", 22, 48, 13),
        ("3840:7680", 10, 384, 12),
        ("3841:7680", 22, 176, 24),
        ("512:1024:bg1", 22, 24, 24),
    ],
)
def test_nr_sizes(sizes, columns, size, rows):
    code = load_code(f"nr:{sizes}")
    k, e = map(int, sizes.split(":")[:2])
    assert (code.m, code.n) == (rows * size, (columns + rows) * size)
    assert (code.k, code.info_bits, code.rate) == (k, k, k / e)
    assert code.shortened.tolist() == list(range(k, columns * size))
    sent, bit = [], 0
    while len(sent) < e:
        if bit >= 2 * size and not k <= bit < columns * size:
            sent.append(bit)
        bit = (bit + 1) % ({10: 52, 22: 68}[columns] * size)
    assert code.transmitted.tolist() == sent


def test_nr_interleaver_gives_the_first_bits_the_strongest_places():
    code, channel = load_code("nr:100:300").without(), Modulated(0.2, "64qam")
    llrs = np.asarray(over_code(channel, code)(np.zeros(code.n)))[code.transmitted]
    by_place = np.asarray(channel(np.zeros(6)))
    assert by_place[0] > by_place[2] > by_place[4]
    np.testing.assert_allclose(llrs, np.repeat(by_place, 50), rtol=1e-6)
    with pytest.raises(ValueError, match="multiple of 6"):
        over_code(channel, load_code("nr:100:302"))
    plain = Code(code.matrix, shortened=code.shortened, transmitted=code.transmitted)
    assert plain.digest != code.digest


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nr:8449:20000", "1 to 8448"),
        ("nr:0:10", "1 to 8448"),
        ("nr:512:512", "over K"),
        ("nr:512:99999999999", "up to 2097152"),
        ("nr:4000:16000", "nr:4000:16000:bg1"),
        ("nr:512", "nr:K:E"),
        ("wifi:1000:1/2", "648, 1296 and 1944"),
        ("wifi:648:7/8", "not 648 at 7/8"),
        ("wifi", "wifi:N:RATE"),
    ],
)
def test_impossible_sizes(name, cause):
    with pytest.raises(ValueError, match=cause):
        load_code(name)


@pytest.mark.parametrize(("n", "rate"), SHIFTS)
def test_wifi_rates(n, rate):
    code = load_code(f"wifi:{n}:{rate}")
    assert (code.n, code.k) == (n, n * int(rate[0]) // int(rate[2]))


def test_tables_equal_the_published_matrices(shared):
    codes = shared / "codes"
    assert load_code("wifi:1944:1/2").digest == load_code(codes / "N1944_R12.qc").digest
    assert load_code("wifi:648:5/6").digest == load_code(codes / "WIFI_540_648.alist").digest
    for graph in (1, 2):
        for size in (256, 384, 320, 224, 288, 352, 208, 240):
            ours = Code(lift(nr.base_graph(graph)[nr.LIFTING_SETS[size]], size)).matrix
            assert (ours != load_code(codes / f"5G_bg{graph}.csv", lifting=size).matrix).nnz == 0


def test_circulant_order_lacks_one_edge_and_keeps_the_code():
    serial = Code(dvb.from_addresses([np.array([0, 7, 500]), np.array([1, 11, 902])], 1800))
    blocked = load_code(serial.without(punctured=[721]), circulant_order=True)
    assert blocked.punctured.tolist() == [720 + 360]
    blocks = blocked.matrix.toarray().reshape(3, 360, 5, 360)
    blocks[0, 0, 4, 359] += 1
    assert np.array_equal(blocks, np.roll(blocks, (1, 1), (1, 3)))
    words = serial.generator[::50]
    parity = words[:, 720:].reshape(-1, 360, 3).transpose(0, 2, 1).reshape(-1, 1080)
    assert not np.any(blocked.matrix @ np.hstack([words[:, :720], parity]).T % 2)
    with pytest.raises(ValueError, match="DVB-S2's form"):
        load_code("wifi:648:1/2", circulant_order=True)
