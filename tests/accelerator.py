"""The accelerator path on a CPU, and a check that a program would compile for one."""

import contextlib
import re

import jax
import pytest


@contextlib.contextmanager
def forced():
    """What was traced for one path must not serve the other."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAREJAX_FORCE_ACCELERATOR_PATH", "1")
        jax.clear_caches()
        try:
            yield patch
        finally:
            jax.clear_caches()


def assert_lowers(program, *args):
    exported = jax.export.export(jax.jit(program), platforms=("cuda", "tpu"))(*args)
    assert not re.search(r"\bf64\b|xf64", exported.mlir_module())
