"""Let a function of one input be computed by a faster function of a batch."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# LLVM unrolls a shorter loop with a simple body, and then leaves it scalar.
SHORTEST_LOOP = 128
# The newest JAX on which `as_one_kernel` was tried. XLA aborts where that hint does not suit it.
_NEWEST_HINTED = (0, 12)
_KEPT_TRACES = 16  # Each is a whole decoder's, and a run has few decoders.


def plain_xla() -> bool:
    """Whether RAREJAX_PLAIN_XLA=1 asks for no undocumented attribute or option of XLA."""
    return os.environ.get("RAREJAX_PLAIN_XLA") == "1"


def separate(tree: Any) -> tuple[Any, Any]:
    """The hashable rest of a pytree, and its arrays. `rejoin` undoes this."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return (tuple(leaves), structure), arrays


def rejoin(static: Any, arrays: Any) -> Any:
    return eqx.combine(arrays, jax.tree.unflatten(static[1], static[0]))


def as_one_kernel(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, which XLA's CPU backend then compiles as one function, loops and all.

    Otherwise each operation in a loop is dispatched by a runtime, at the cost of a thousand vector
    instructions. XLA does the same of its own accord for loops on very small arrays. Results do
    not depend on this hint. It is for the CPU alone, and asks that `function`:

    - does not scatter, sort, call back or use `lax.cond`;
    - in any one loop body, reads no part of a large array that it also writes, unless the write
      depends on the read, since XLA would copy the array each time;
    - works on flat arrays of `SHORTEST_LOOP` elements or more, or gives shorter loops long bodies.
    """
    if plain_xla() or jax.__version_info__[:2] > _NEWEST_HINTED:
        return function(*inputs)
    from jax.experimental.xla_metadata import set_xla_metadata

    def using_all(*inputs: Any) -> tuple[Any, list[Array]]:  # XLA aborts on an unused input.
        return function(*inputs), [leaf.ravel()[:1] for leaf in jax.tree.leaves(inputs)]

    # XLA would fold constants into the call, and abort on the inputs that this leaves unused.
    outputs, _ = jax.jit(using_all)(*lax.optimization_barrier(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def as_batch(function: Callable[..., Any], *inputs: Array) -> Any:
    """Call `function`, which takes batches, on one input.

    Under any nest of `vmap`s it is called once, on one flat batch, and so can lay that out as it
    likes. `function` is a Module or a bound method of one. Reverse-mode gradients do not pass.
    """
    static, arrays = separate(function)
    outputs = _merging(static)(arrays, *(x[None] for x in inputs))
    return jax.tree.map(lambda leaf: leaf[0], outputs)


@functools.lru_cache(maxsize=_KEPT_TRACES)
def _merging(static: Any) -> Callable[..., Any]:
    compiled = jax.jit(lambda arrays, *inputs: rejoin(static, arrays)(*inputs))
    function = jax.custom_batching.custom_vmap(compiled)

    @function.def_vmap
    def merge_axes(size: int, batched: list, arrays: Any, *inputs: Array) -> tuple:
        def widen(has_axis: bool, x: Array) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        inputs = tuple(map(widen, batched[1:], inputs))
        if any(jax.tree.leaves(batched[0])):  # A batch of different functions.
            arrays = jax.tree.map(widen, batched[0], arrays)
            outputs = lax.map(lambda item: function(*item), (arrays, *inputs))
        else:
            inner = inputs[0].shape[1]
            outputs = function(arrays, *(x.reshape(size * inner, *x.shape[2:]) for x in inputs))
            outputs = jax.tree.map(lambda x: x.reshape(size, inner, *x.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function
