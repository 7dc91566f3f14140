"""`jax.jit` with less time spent in XLA's CPU compiler, which is most of the wait for a first result."""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from fbjax._numerics.garbage import collected_rarely
from fbjax._numerics.host_loops import cores, meanwhile


@functools.cache
def _accepted(*options: tuple[str, Any]) -> bool:
    """Whether this XLA has these options."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0.0).compile()
    except (RuntimeError, ValueError):
        return False
    return True


@functools.cache
def _options(once: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    options = {
        "xla_cpu_use_fusion_emitters": False,  # the older ones compile in two thirds of the time, to code as quick
        "xla_cpu_parallel_codegen_split_count": cores(),  # each of XLA's own 32 parts has a fixed cost
        "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    }
    if not _accepted(*options.items()):
        options = {name: value for name, value in options.items() if _accepted((name, value))}
    return options | ({"xla_backend_optimization_level": 0} if once else {})


def outermost() -> bool:
    """Whether no jit, grad or vmap is at work. Only then may a function have options, or a result be read.

    Its arguments cannot tell: a user's function among them may close over a traced value.
    """
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def unfused(function: Callable[..., Array], *arguments: Any) -> Array:
    """``function(*arguments)``, compiled apart from what uses it. The first array must be of floats.

    On a CPU, XLA fuses a formula with the reshaping that a matrix product needs, and then fails to vectorise it, which
    costs ten times as much. An `optimization_barrier` does not stop that, but a branch does.
    """
    function = jax.jit(function)
    result = jax.eval_shape(function, *arguments)
    probe = jax.tree.leaves(arguments)[0].ravel()[0]
    return jax.lax.cond(
        jnp.isnan(probe), lambda *_: jnp.full(result.shape, jnp.nan, result.dtype), function, *arguments
    )


class _Quick:
    def __init__(self, function: Callable[..., Any], once: Any, jit: Any, settings: dict[str, Any]):
        functools.update_wrapper(self, function)
        self._once = once if callable(once) else lambda *arguments: once
        self._plain = jit(function, **settings)
        self._quick = functools.cache(lambda once: jit(function, compiler_options=_options(once), **settings))
        self._prepared: weakref.WeakSet = weakref.WeakSet()
        self._compiling: list[Future] = []

    def __call__(self, *arguments: Any) -> Any:
        if not outermost():
            return self._plain(*arguments)
        if self._compiling:
            wait(self._compiling)  # a failure shows in the call itself
            self._compiling = []
        with collected_rarely():
            return self._quick(self._once(*arguments))(*arguments)

    @collected_rarely()
    def prepare(self, *arguments: Any) -> Any:
        """Trace now, and compile on another core while the caller goes on. Gives the shapes of the result.

        Shapes may stand for arrays among the arguments. Not for equinox's jit.
        """
        traced = self._quick(self._once(*arguments)).trace(*arguments)
        if traced.jaxpr not in self._prepared:  # JAX keeps each trace, so the same one means the same code
            self._prepared.add(traced.jaxpr)
            self._compiling.append(meanwhile(traced.lower().compile))
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), traced.out_info)


def quick_jit(function: Callable[..., Any], *, once: Any = False, jit: Any = jax.jit, **settings: Any) -> _Quick:
    """``jit`` of the function.

    ``once`` also turns optimisation off. That compiles four times as fast, and slows all but matrix products several
    times: it suits a function that runs briefly. It may be a function of the arguments' shapes.
    """
    return _Quick(function, once, jit, settings)


quick_filter_jit = functools.partial(quick_jit, jit=eqx.filter_jit)
brief_jit = functools.partial(quick_jit, once=True)
