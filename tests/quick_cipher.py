"""JAX's random bits, from a C function that needs no compiling for each use.

On a CPU, XLA compiles a loop of its own for every use of JAX's cipher, and the tests hold thousands
of uses. The bits are the same either way, so no result changes. Without a C compiler, and in the
processes that tests start, JAX's own cipher serves.
"""

import ctypes
import shutil
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jax.interpreters import mlir


def _cipher(*words):
    words = jnp.broadcast_arrays(*words)
    result = jax.ShapeDtypeStruct(words[0].shape, np.uint32)
    return jax.ffi.ffi_call("quick_threefry", (result, result))(*words)


def install(folder):
    source, library = Path(__file__).with_suffix(".c"), folder / "quick_cipher.so"
    command = ["cc", "-O3", "-shared", "-fPIC", "-I", jax.ffi.include_dir(), source, "-o", library]
    for flags in (["-march=native"], []) if shutil.which("cc") else ():
        if subprocess.run([*command, *flags], capture_output=True).returncode == 0:
            break
    else:
        return
    jax.ffi.register_ffi_target("quick_threefry", jax.ffi.pycapsule(ctypes.CDLL(library).threefry))
    words = np.random.default_rng(0).integers(2**32, size=(4, 67), dtype=np.uint32)
    assert np.array_equal(_cipher(*words), threefry2x32_p.bind(*words))
    mlir.register_lowering(threefry2x32_p, mlir.lower_fun(_cipher), platform="cpu")
