"""Compile with little optimization, since these tests spend more time on that than on running."""

import equinox as eqx
import jax

_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def hastily(function):
    """`eqx.filter_jit`, a few times faster to compile."""
    options = _OPTIONS if _known() else {}
    return eqx.filter_jit(
        lambda *args, **kwargs: function(*args, **kwargs), compiler_options=options
    )


def _known():
    try:
        jax.jit(lambda: (), compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
