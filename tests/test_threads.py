"""The map that spreads shards over threads, and what threads share."""

import io
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from glmmvb import datasets, glmer_vb
from glmmvb._threads import threaded_map
from glmmvb.families import find_family
from glmmvb.formula.design.storage import recipe_to_json
from glmmvb.formula.learning.learn import make_design
from glmmvb.formula.parsed import parse
from glmmvb.formula.variables import table
from glmmvb.formula.variables.groups import Grouping
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import as_factor


@pytest.mark.parametrize("threads", [1, 2, 5, 50])
def test_each_item_runs_once_and_the_results_keep_their_order(threads):
    seen = []

    def work(item):
        time.sleep(0.001 * (item * 7 % 3))
        seen.append((item, threading.get_ident()))
        return -item

    assert list(threaded_map(work, range(30), threads)) == [-item for item in range(30)]
    assert sorted(item for item, _ in seen) == list(range(30))
    assert len({thread for _, thread in seen}) <= threads


def test_the_caller_works_beside_the_pool():
    both = threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        return threading.get_ident()

    threads = set(threaded_map(work, range(2), 2))
    assert len(threads) == 2
    assert threading.get_ident() in threads


def test_the_first_item_to_fail_in_order_gives_the_error():
    def work(item):
        time.sleep(0.05 * (item == 0))
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        list(threaded_map(work, range(6), 2))


def test_an_interrupt_drops_the_items_that_have_not_begun():
    caller, before, begun = threading.get_ident(), set(threading.enumerate()), []

    def work(item):
        if threading.get_ident() == caller:
            raise KeyboardInterrupt
        begun.append(item)
        time.sleep(0.05)

    with pytest.raises(KeyboardInterrupt):
        list(threaded_map(work, range(200), 2))
    assert len(begun) < 100
    assert set(threading.enumerate()) <= before


def test_a_fit_can_be_pickled_while_it_works_out_its_tables():
    fit = glmer_vb("y ~ Trt + (1 | id)", datasets.load("epilepsy"), "poisson")

    class Interrupted(pickle.Pickler):
        """Reads the fit in the middle of pickling it, as another thread might."""

        def reducer_override(self, value):
            if isinstance(value, np.ndarray) and value.ndim == 2 and len(value) > 1000:
                fit.draws(10), fit.predict(), fit.emmeans("Trt", type="response")
            return NotImplemented

    Interrupted(stored := io.BytesIO()).dump(fit)
    assert str(pickle.loads(stored.getvalue()).summary()) == str(fit.summary())  # noqa: S301


@pytest.mark.parametrize("parts", [1, 2])
def test_threads_that_look_up_units_at_once_all_find_them(parts):
    labels = np.random.default_rng(0).permutation(100_000)
    some = [as_factor(labels[-50:])] * parts

    def look_up(grouping, start):
        start.wait()
        return grouping.codes(some)

    for _ in range(3):
        cells = np.column_stack([np.arange(100_000)] * 2) if parts > 1 else None
        grouping, start = Grouping((Levels(labels),) * parts, cells), threading.Barrier(4, timeout=30)
        with ThreadPoolExecutor(4) as pool:
            for found in pool.map(look_up, [grouping] * 4, [start] * 4):
                assert found.tolist() == list(range(99_950, 100_000))


def test_the_pool_follows_the_callers_floating_point_settings():
    both = threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        return np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert list(threaded_map(work, range(2), 2)) == ["ignore"] * 2


def test_threads_build_the_design_that_one_would(monkeypatch):
    monkeypatch.setattr(table, "_THREADED_ROWS", 0)
    frame = datasets.load("epilepsy")
    frame.loc[3, "Base"] = np.nan
    formula = parse("y ~ poly(Age, 2) + Base*C(period, sum) + factor(Trt) + (Visit | id)")
    (recipe, one), (other, three) = (
        make_design(formula, frame, find_family("poisson"), threads=n) for n in (1, 3)
    )
    np.testing.assert_array_equal(three.X, one.X)
    assert recipe_to_json(other) == recipe_to_json(recipe)
