"""The local model with limits."""

from dataclasses import dataclass

from irjax.methods._engine.local.rows import FromRows


@dataclass(frozen=True)
class FromLimits(FromRows):
    pass
