import subprocess
import sys

PROGRAM = """
import jax, numpy as np
from rarejax.core.callbacks import on_host

def sums(x):
    return on_host(lambda x: x.sum(1), jax.ShapeDtypeStruct(x.shape[:1], x.dtype), x)

store = np.arange(300_016, dtype=np.float32) % 7
for offset in range(16):
    x = store[offset : offset + 300_000].reshape(300, -1)
    assert np.array_equal(jax.jit(sums)(x), x.sum(1))
"""


def test_a_large_argument_reaches_the_host_when_jax_has_one_thread():
    """With a plain `pure_callback` this hangs, for some alignments of the array."""
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=120)
