"""Run by test_checkpoint.py: a slow simulator that notes each call before it works."""

import sys
import time

import irjax
from tests.support.drivers import CENTRE, OPTIONS, X0, bowl


def simulator(x, level, centre):
    print(level, *x.tolist(), flush=True)
    time.sleep(0.01)
    return bowl(x, level, centre)


if __name__ == "__main__":
    irjax.minimize(simulator, X0, args=(CENTRE,), jit=False, checkpoint=sys.argv[1], **OPTIONS)
