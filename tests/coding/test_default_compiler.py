"""The other tests lower XLA's optimization level. This one compiles as a user's program does."""

import os
import subprocess
import sys

PROGRAM = """
import jax, numpy as np
from rarejax import coding

checks = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1]])
words = np.array([word for word in np.ndindex(*[2] * 5) if not np.any(checks @ word % 2)])
llr = np.random.default_rng(0).normal(1, 2, (256, 5)).astype(np.float32)
weights = np.exp(-llr.astype(float) @ words.T)
exact = np.log(weights @ (1 - words)) - np.log(weights @ words)
decoder = coding.BeliefPropagation(coding.Code(checks), iterations=4, early_stop=False)
np.testing.assert_allclose(jax.jit(jax.vmap(decoder))(llr).llr, exact, atol=2e-3)

# Under `jit` a decoder's tables are constants, which XLA has folded into a kernel and then aborted.
import os
code = coding.load_code("wifi:648:3/4")
llr = np.random.default_rng(0).normal(8, 4, (4, code.n)).astype(np.float32)
for os.environ["RAREJAX_PLAIN_XLA"] in "01":
    jax.clear_caches()
    decoded = jax.jit(jax.vmap(coding.BeliefPropagation(code, "min-sum", schedule="layered")))(llr)
    assert np.any(llr < 0) and decoded.valid.all() and not decoded.bits.any()
"""


def test_decoders_are_right_under_jit_and_vmap_with_the_default_options():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True, timeout=300)
