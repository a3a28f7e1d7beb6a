"""What the picture of a run and that of a search have in common."""

import re

import numpy as np

from irjax._result import Result

COST_LABEL = "cost, in full-precision evaluations"


def title(result: Result) -> str:
    """The first clause of its message."""
    return re.split(r"[.,;]", str(result.message))[0].replace("`", "")


def level_colours(count: int) -> np.ndarray:
    """From light for the cheapest level to dark for full precision."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.85, count)[::-1])
