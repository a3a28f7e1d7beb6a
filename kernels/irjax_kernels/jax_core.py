"""The names of `jax.extend.core` that are used here, without the wait for `jax.extend`.

That package imports Pallas. Nor can it be imported late: during a trace, it changes the keys of
JAX's caches, and the next call compiles again.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, get_opaque_trace_state, subjaxprs
else:
    try:
        from jax._src import core
        from jax._src.core import Jaxpr, Literal, get_opaque_trace_state, subjaxprs

        ClosedJaxpr = getattr(core, "ClosedJaxpr", Jaxpr)  # Newer versions have one class for both.
    except ImportError:
        from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, get_opaque_trace_state, subjaxprs

__all__ = ["ClosedJaxpr", "Jaxpr", "Literal", "get_opaque_trace_state", "subjaxprs"]
