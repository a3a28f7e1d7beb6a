import array
import collections
import ctypes
import dataclasses
import enum
import gc
import logging
import os
import tempfile
import threading
import weakref
from types import MappingProxyType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

from irjax._host.evaluators.copies import copied

Pair = collections.namedtuple("Pair", "field step")
Colour = enum.Enum("Colour", "RED")


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    field: object


class Plain:
    def __init__(self, field):
        self.field = field


class Delegating(Plain):
    def __getattr__(self, name):
        return getattr(self.field, name)


class Unpicklable(Plain):
    def __getstate__(self):
        raise TypeError


class Closing(Plain):
    def __del__(self):
        self.field.append("closed")


def in_a_cell(buffer):
    cells = np.empty(1, object)
    cells[0] = buffer
    return cells


HOLDERS = {
    "array": (lambda b: b, lambda v: v),
    "view": (lambda b: b[:2], lambda v: v),
    "record": (lambda b: b.view([("a", float)])[0], lambda v: v),
    "memoryview": (memoryview, lambda v: v),
    "ctypes": ((ctypes.c_double * 3).from_buffer, lambda v: v),
    "masked": (np.ma.array, lambda v: v),
    "cells": (in_a_cell, lambda v: v[0]),
    "series": (lambda b: pd.Series(b, copy=False), lambda v: v),
    "frame": (lambda b: pd.DataFrame(b[:, None], copy=False), lambda v: v[0]),
    "index": (lambda b: pd.Series(0, pd.Index(b, copy=False)), lambda v: v.index),
    "series of arrays": (lambda b: pd.Series({"a": b, "n": 1}), lambda v: v["a"]),
    "frame of arrays": (lambda b: pd.DataFrame({"a": [b], "n": [1]}), lambda v: v["a"][0]),
    "sparse": (lambda b: scipy.sparse.csr_array((b, [0, 1, 2], [0, 3])), lambda v: v.data),
    "nested": (lambda b: {"a": [(b,)]}, lambda v: v["a"][0][0]),
    "deque": (lambda b: collections.deque([b], 2), lambda v: v[0]),
    "ordered": (lambda b: collections.OrderedDict(a=b), lambda v: v["a"]),
    "default": (lambda b: collections.defaultdict(list, a=b), lambda v: v["a"]),
    "user dict": (lambda b: collections.UserDict(a=b), lambda v: v["a"]),
    "proxy": (lambda b: MappingProxyType({"a": b}), lambda v: v["a"]),
    "scipy": (lambda b: scipy.optimize.OptimizeResult(x=b), lambda v: v.x),
    "named": (lambda b: Pair(b, 1), lambda v: v.field),
    "namespace": (lambda b: SimpleNamespace(field=b), lambda v: v.field),
} | {kind.__name__: (kind, lambda v: v.field) for kind in (Frozen, Plain, Delegating, Unpicklable)}


@pytest.mark.parametrize(("wrap", "read"), HOLDERS.values(), ids=HOLDERS)
def test_a_copy_keeps_its_type_and_outlasts_the_buffer(wrap, read):
    buffer = np.ones(3)
    value = wrap(buffer)
    twin = copied(value)
    buffer[:] = 2
    assert type(twin) is type(value) and read(value)[0] == 2 and read(twin)[0] == 1


def test_masks_key_order_and_plain_containers_are_kept():
    value = {
        "z": np.ma.array([1.0, 2.0], mask=[True, False]),
        3: (bytearray(1), array.array("d", [0]), {0}, [0]),
        "a": Plain(0),
    }
    twin = copied(value)
    value["z"].mask[:], value["a"].field = False, 1
    for container in value[3]:
        container.pop()
    assert list(twin) == ["z", 3, "a"] and twin["z"].tolist() == [None, 2.0]
    assert [list(container) for container in twin[3]] == [[0]] * 4 and twin["a"].field == 0


def test_what_must_not_be_copied_is_shared_and_its_neighbours_are_not():
    watched = Plain([])
    weakref.finalize(watched, int)
    with open(os.devnull) as file:
        shared = [jnp.ones(2), jax.random.key(0), jax.devices()[0], threading.Lock(), file]
        shared += [threading.Event(), logging.getLogger("a"), Closing([]), watched, iter([1])]
        shared += [object(), Plain("MISSING"), dataclasses.MISSING, pd.NA, np.ma.masked, Colour.RED]
        shared += [np, Plain, in_a_cell, watched.__init__, ValueError()]
        value = Plain([*shared, np.ones(1)])
        *same, own = copied(value).field
    assert [one for one, other in zip(shared, same, strict=True) if one is not other] == []
    assert own is not value.field[-1]


def test_a_temporary_directory_lives_as_long_as_the_copy():
    twin = copied({"folder": tempfile.TemporaryDirectory()})
    gc.collect()
    with twin["folder"] as path:
        assert os.path.isdir(path)


def test_cycles_are_kept_and_depth_is_no_error():
    value = Plain([np.ones(1)])
    value.field += [value, value.field[0]]
    twin = copied(value)
    assert twin.field[1] is twin and twin.field[0] is twin.field[2] is not value.field[0]
    deep = []
    for _ in range(5000):
        deep = [deep]
    assert copied(deep) is not deep
