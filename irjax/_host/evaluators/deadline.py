"""The limit that `max_time` sets."""

import math
import numbers
from time import monotonic
from typing import Any


class Deadline:
    """A moment `max_time` seconds from now, or never."""

    def __init__(self, max_time: Any) -> None:
        seconds = max_time.item() if getattr(max_time, "shape", None) == () else max_time
        if seconds is not None and not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
            raise ValueError(
                f"`max_time` must be a number of seconds, 0 or more, got {max_time!r}. "
                "Leave it out for no limit."
            )
        self._began, self.length = monotonic(), math.inf if seconds is None else float(seconds)
        self._moment = self._began + self.length

    @property
    def passed(self) -> bool:
        return monotonic() >= self._moment

    @property
    def remaining(self) -> float:
        return self._moment - monotonic()

    @property
    def elapsed(self) -> float:
        return monotonic() - self._began
