"""Warnings that point at the user's own line."""

import os
import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
