"""The map that spreads shards over threads."""

import threading
import time

import pytest

from glmmvb._threads import threaded_map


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
