"""`jax.jit` with less time spent in XLA's CPU compiler, which is most of the wait for a first result."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state


@functools.cache
def _options(once: bool) -> dict[str, Any] | None:
    """The options that this XLA accepts. Its older emitters compile in two thirds of the time, to code as quick."""
    if jax.default_backend() != "cpu":
        return None
    options = {"xla_cpu_use_fusion_emitters": False} | ({"xla_backend_optimization_level": 0} if once else {})
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except (RuntimeError, ValueError):
        return {"xla_backend_optimization_level": 0} if once else None
    return options


def _outermost() -> bool:
    """Whether no jit, grad or vmap is at work. Only then may a function have options.

    Its arguments cannot tell: a user's function among them may close over a traced value.
    """
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def quick_jit(
    function: Callable[..., Any], *, once: bool = False, jit: Any = jax.jit, **settings: Any
) -> Callable[..., Any]:
    """``jit`` of the function. ``once`` also turns optimisation off, for a function that has little arithmetic."""
    plain = jit(function, **settings)
    quick = functools.cache(lambda: jit(function, compiler_options=_options(once), **settings))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (quick() if _outermost() else plain)(*arguments)

    return call


quick_filter_jit = functools.partial(quick_jit, jit=eqx.filter_jit)
