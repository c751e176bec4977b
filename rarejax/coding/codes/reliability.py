"""Orders of a polar code's bit channels, from the least reliable to the most."""

import math

import numpy as np
import scipy.special
from jaxtyping import Float, Int

LONGEST_NR = 1024
# 3GPP TS 38.212 (Release 15, 2018), Table 5.3.1.2-1. Each bit is two digits in base 32.
_NR_SEQUENCE = """
00010204080g1003052009060h0a0i400c11210k80120o14074122g00b1824420j0d1g0e28810l4413820qg12g150p0m
48848816g23023194g0s251ag41h2a8g50g890gg60h0261c432h1i290fa0451k0n46c02c492i1o0r3117832k4a4h850t
1b32g32o4c0u4i27868951i01d34k01j4k1e2b8a8hg538521l614o2d54o08c8ig61m2j1pg93g472e91622l8kga1q584b
332m1s8o2p92ghgc644d354j5g4egia10v682qh194a2gk874l36399g98532s1f8bc1h2a46gc24m4p553a1na8goi1h43h
4q2f8d3ci27056g7h8638ek1gb8ji4931r59hg3i8l4s2n653k5a1tgjgdk28p8mge5h95c42ri8o1665c3o69ag1u8q4f37
5i962tk46aiga3c899o23b5k4n6h8sk82u6c9acgj0b0a5gl4r6i9hh39c3d5ogmgp3j5771a69io44tkga93e3l6k5bo8aa
72h5gqc39k6od08f8n4uahh6l03maci3gsc55d3ph967og5j74ai9om0c65ehai5c98r3qe0b1hh6b1vakcagfi6hc5l978t
783s6d5mk3hi8ui99bb26jch5pccaoiak5ihgn7g6e2va7hkp0cib49j9dd16lhoq0ic5qk6ck73s0iid29ek9o3b8gr3fab
6m9l5se16pcoj1ikh7ka754vd49mgto5j2khad3nioaj6qbgkc76c79pe2guae79hbo65f3rkij4alo96s9qd8cbl1i7b38v
5n7a3thdkkj8am9s7hoahjape4cdcj6fl2heohdgb55r7ckojgibocm13u7ihlceaqe8b6cl9fhp7kij5thml4b9m2id6noi
k7asd3cmegl8p1baiecphqokilhs6r9nm4imipkbd5oop2j3iqcq77lgkd7obh5ubckekjaff09r6tbij5d6d9e3j6gv7bcs
anbko79t6udae57dhfq1p4m8q2klp8obj9isdhmgpgq4ars17jkme69ul3jas2odbodckpn0hnq8jh7eb7e9cfojifl6dil5
at7leakqjcbb3v5voecndkjihrehl97mm3auinksomec7plahtcrp3olm5bddojklhbmd7eiop7qbjf1huctirbeekkfs4p5
j7lcm6ddoq7sblitqglim9jof2p6dbs8cu6vknlkq3jbeoe7osp9mamhq5mcr0paiusgmilobpdjph9vjdpcf4deq6krf87f
bqebjejjdlbspiedfgktl7mkq9jlavejdmn17reedqdpel7nlbqan2s3kuofqhpkmot0onbfs5jmldqcjpm77tljpos6len4
qibndsemf3cvf5s9orepjqn8qku0r1llotsambp7eqjslm7umdhvshoupbbrlpdfivf9r2mjf6scmepdesqoq7mllqsingr4
pjpednt1fajfkvn3skefqbbtfht2plmmu1r8fcjnmplsdrn5qdsobupmqjmqfirgn6dtenjrt4lfs7ppfkqen9pqmsduu2t8
erqlr3jtsbf7lnnapsnhqmqpfoov7vu4sdmfetsjjunctgr5fblrniqqeuu8bvsepfugr6slmnfdr9ltt3nkqsfjmrpnsqra
smfmt5n7norhfeluspflrcqfv0dvmtprt6rit9u3nbfpqnssmuptu5tarkfqndthu6njqrtcpusfr7jvroevtineu9fsqtnl
uasnrbqunmtkuhsrucnprdtofflvt7uirjnqfnstremvv1rltbv2uksunstdu7rmpvtjfrrpuonftev4ubrqfttludv8rstm
qvnnvgfuujtpnruetqrfulumsvv3nttsrnupv5uqtfrrv6nufvusv9tnvartufruvhtrvcvittuntuurvkv7vonvutvbuuvd
tvvjvlrvvevmvpvquvvsvfvnvrvtvuvv
"""

# The function φ of Chung, Richardson and Urbanke (2001), in two fits. Above the knee, ln φ(m) is
# _OFFSET - _FACTOR m^_POWER. Below it that would exceed 0, and a parabola takes over.
_OFFSET, _FACTOR, _POWER = 0.0218, 0.4527, 0.86
_KNEE, _SQUARE, _SLOPE = 0.867861, 0.0564, 0.4856
# A code with no design point is made for this frame error rate under successive cancellation,
# which is about where counting ends and this library begins.
_DESIGN_RATE = 1e-6
_DESIGN_RANGE = range(-20, 200)  # Tenths of a decibel.


def nr_order(n: int) -> Int[np.ndarray, " n"]:
    """The order of 5G NR, for up to `LONGEST_NR` bits.

    >>> nr_order(8).tolist()
    [0, 1, 2, 4, 3, 5, 6, 7]
    """
    digits = "".join(_NR_SEQUENCE.split())
    bits = np.array([int(digits[i : i + 2], 32) for i in range(0, len(digits), 2)])
    return bits[bits < n]


def _through_check(mean: Float[np.ndarray, " bits"]) -> Float[np.ndarray, " bits"]:
    """The mean LLR of the sum of two bits that each have this mean: φ⁻¹(1 - (1 - φ)²)."""
    log_phi = np.where(
        mean < _KNEE, (_SQUARE * mean - _SLOPE) * mean, _OFFSET - _FACTOR * mean**_POWER
    )
    rest = -np.expm1(log_phi)  # Each form of the next line is exact where the other loses digits.
    loss = -np.where(rest < 0.5, np.log1p(-(np.minimum(rest, 0.5) ** 2)), log_phi + np.log1p(rest))
    low = 2 * loss / (_SLOPE + np.sqrt(np.maximum(_SLOPE**2 - 4 * _SQUARE * loss, 0)))
    return np.where(low < _KNEE, low, ((_OFFSET + loss) / _FACTOR) ** (1 / _POWER))


def mean_llrs(n: int, rate: float, ebn0_db: float) -> Float[np.ndarray, " n"]:
    """Of each bit channel on a Gaussian channel, by the Gaussian approximation (Trifonov, 2012)."""
    means = np.array([4 * rate * 10 ** (ebn0_db / 10)])
    while len(means) < n:
        means = np.stack([_through_check(means), 2 * means], axis=1).ravel()
    return means


def default_design_point(n: int, k: int, unfrozen: int) -> float:
    """The Eb/N0, to 0.1 dB, at which the approximation expects a rate of `_DESIGN_RATE`."""

    def is_reliable(tenths: int) -> bool:
        best = np.sort(mean_llrs(n, k / n, tenths / 10))[-unfrozen:]
        return math.fsum(scipy.special.ndtr(-np.sqrt(best / 2))) <= _DESIGN_RATE

    return next(filter(is_reliable, _DESIGN_RANGE), _DESIGN_RANGE[-1]) / 10
