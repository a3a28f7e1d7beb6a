"""Warnings that point at the user's own line, and NumPy's, which are for the user's code alone."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_USERS_ERRORS: ContextVar[Any] = ContextVar("users_errors")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quiet_arithmetic() -> Iterator[None]:
    """The solver computes with NaN and infinity on purpose, as JAX does without a word."""
    token = _USERS_ERRORS.set(np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _USERS_ERRORS.reset(token)


def users_arithmetic() -> np.errstate:
    """Within `quiet_arithmetic`, the handling of NumPy's errors that the user has chosen."""
    return np.errstate(**_USERS_ERRORS.get())
