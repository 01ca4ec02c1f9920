"""Compiled kernels against the same functions run by Python, and the cache of their machine code."""

import math
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from glmmvb._arrays import Floats, Ints
from glmmvb.compiler.cache import cached
from glmmvb.compiler.memory import allocate
from glmmvb.compiler.values import FLOAT
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import spread


def wander(tag, x: Floats, marks: Ints, out: Floats, scale: float, limit: int, backwards: bool):
    """Every kind of statement, with loops that are unrolled and loops that are not."""
    total, steps, pair = 0.0, 0, (1, -1.0)
    for i in range(len(x) - 1, -1, -1):
        if marks[i] == 0 or -1 < marks[i] < backwards:
            continue
        for a in range(len(tag)):
            if x[i, a] > limit:
                break
            out[i, a] = max(x[i, a], 0.0) - min(scale, abs(x[i, a]))
            pair = pair[0] + 1, -pair[1]
        row = x[i]
        while True:
            steps += 1
            if not steps < limit or (marks[i] < 0 and steps // 2 > 1):
                break
            total += row[0] if backwards else marks[i] / 4
        out[i, 2] += math.sqrt(abs(row[1])) + int(row[2]) + (marks[i] != 1)
        if scale and total > 40:
            return total, -1.0, pair[1]
    return total, steps + pair[0], pair[1]


WANDER = Kernel(wander)


@given(st.integers(0, 2**32), st.integers(0, 3), st.integers(0, 9), st.booleans(), st.sampled_from("il"))
def test_a_kernel_does_what_python_does(seed, r, rows, backwards, integers):
    rng = np.random.default_rng(seed)
    x, marks = 8 * rng.normal(size=(rows, 3)), rng.integers(-2, 4, rows).astype(integers)
    numbers = float(rng.integers(3)), rng.integers(12), backwards
    found, wanted = np.ones((2, rows, 3))
    assert WANDER((0,) * r, x, marks, found, *numbers) == wander((0,) * r, x, marks, wanted, *numbers)
    assert_array_equal(found, wanted)


@Kernel
def double(x: Floats, out: Floats, count: int):
    for i in range(count):
        out[i] = 2 * x[i]


def test_strided_arrays_are_read_and_written_in_place():
    x, out = np.arange(12.0).reshape(4, 3), np.zeros((4, 2))
    for _ in range(2):
        double(x[::-1, 1], out[:, 1], 4)
    assert_array_equal(out, [[0, 20], [0, 14], [0, 8], [0, 2]])


@pytest.mark.parametrize(
    "arguments",
    [
        (np.ones(2, np.float32), np.ones(2), 2),
        (np.ones(2, np.dtype(float).newbyteorder()), np.ones(2), 2),
        ([1.0, 1.0], np.ones(2), 2),
        (np.ones(2), np.ones((2, 2)), 2),
        (np.ones(2), np.ones(2), 2.5),
        (np.ones(2), np.ones(2)),
    ],
)
def test_arguments_of_another_form_are_refused(arguments):
    double(np.ones(2), np.ones(2), 2)
    with pytest.raises((TypeError, ValueError)):
        double(*arguments)


def test_calls_leak_no_references():
    arguments = (0,), np.ones((2, 3)), np.ones(2, int), np.ones((2, 3)), 1.5, 3, True
    WANDER(*arguments)
    before, result, plain = list(map(sys.getrefcount, arguments[1:4])), WANDER(*arguments), wander(*arguments)
    assert list(map(sys.getrefcount, arguments[1:4])) == before
    assert sys.getrefcount(result) == sys.getrefcount(plain)


@inlined
def widened(x):
    return spread(x)


def changes_kind(x: Floats):
    total = 0.0
    for i in range(len(x)):
        total += widened(x[i])


def may_be_unset(x: Floats):
    for i in range(len(x)):
        last = x[i]
    return last


def allocates(x: Floats):
    return [x[0]]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (changes_kind, "total changes its kind"),
        (may_be_unset, "gives last a value"),
        (allocates, "cannot have"),
    ],
)
def test_what_cannot_be_compiled_says_why_and_where(function, message):
    with pytest.raises((TypeError, NameError), match=message) as caught:
        Kernel(function)(np.ones(2))
    assert function.__name__ in caught.value.__notes__[0]


@Kernel
def hoards(x: Floats, count: int):
    small, large = allocate(FLOAT, 2), allocate(FLOAT, count)
    small[1] = large[count - 1] = x[0]
    x[1] = small[1] + large[min(int(x[1]), count - 1)]


def test_workspace_is_given_back_and_its_lack_is_an_error():
    hoards(x := np.array([3.0, 1e9]), 10)
    tracemalloc.start()
    hoards(np.array([3.0, 1e9]), 10**6)
    left, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (x[1], left < 1e4, peak > 8e6) == (6, True, True)
    with pytest.raises(MemoryError):
        hoards(x, 2**55)


def test_threads_may_make_the_first_call_together():
    kernel, outs = Kernel(double._function), np.zeros((4, 3))
    threads = [threading.Thread(target=kernel, args=(np.arange(3, dtype=np.int32), out, 3)) for out in outs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_array_equal(outs, [[0, 2, 4]] * 4)


@pytest.mark.parametrize("variable", ["GLMMVB_CACHE", "NUMBA_CACHE_DIR"])
def test_the_cache_is_where_the_user_says_and_mends_damage(variable, tmp_path, monkeypatch):
    monkeypatch.delenv("GLMMVB_CACHE", raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    assert [cached("k", lambda code=code: code) for code in (b"first", b"second")] == [b"first"] * 2
    (file,) = tmp_path.rglob("*.o")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-1], whole[:-1] + b"?"):
        file.write_bytes(damaged)
        assert cached("k", lambda: b"anew") == cached("k", lambda: b"unasked") == b"anew"
    file.rename(file.with_name("other.o"))
    assert cached("other", lambda: b"its own") == b"its own"
