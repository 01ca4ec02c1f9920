"""The parts that a streamed fit is built from give the same, however the data is cut."""

import hashlib
import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from glmmvb.formula.functions import statistics
from glmmvb.formula.functions.bases import orthonormal
from glmmvb.formula.variables.levels import Levels
from glmmvb.formula.variables.values import as_factor
from glmmvb.results.fingerprint import digest_of
from glmmvb.streaming.scratch import Scratch
from glmmvb.streaming.shelf import Shelf

quick = settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
VALUES = st.sampled_from([0.0, -0.0, 1.0, 2.5])
ROWS = st.lists(st.tuples(st.integers(1, 3), VALUES, VALUES, VALUES), min_size=1, max_size=12)


@quick
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9000)), max_size=25))
def test_shelves_that_share_pages_keep_their_own_arrays(steps):
    rng = np.random.default_rng(0)
    with Scratch() as scratch:
        shelves, kept = [Shelf(scratch) for _ in range(3)], [[], [], []]
        for at, size in steps:
            if size % 4 == 0:
                shelves[at], kept[at] = Shelf(scratch), []
            array = rng.normal(size=size)
            kept[at].append((shelves[at].put(array), array))
        for shelf, pairs in zip(shelves, kept):
            assert all(np.array_equal(shelf.get(place), array) for place, array in pairs)


def test_a_closed_shelf_does_not_read_what_took_its_place():
    with Scratch() as scratch:
        place = (shelf := Shelf(scratch)).put(np.arange(5.0))
        shelf.close()
        Shelf(scratch).put(np.arange(9.0, 14.0))
        with pytest.raises(IndexError):
            shelf.get(place)


@quick
@given(ROWS, st.lists(st.integers(0, 12), max_size=4))
def test_the_fingerprint_is_the_one_that_the_file_format_describes(rows, cuts):
    steps, y, trials, weights = map(np.array, zip(*rows))
    positions = np.cumsum(steps) - 1
    streams = [b"".join(struct.pack("<d", abs(value)) for value in y)]
    for values in (steps, trials, weights):
        streams.append(b"".join(struct.pack("<dd", p, abs(v)) for p, v in zip(positions, values) if v != 1))
    expected = hashlib.sha256(b"".join(hashlib.sha256(stream).digest() for stream in streams)).hexdigest()
    parts = pairwise([0, *sorted(cuts), 12])
    assert digest_of([part[a:b] for part in (positions, y, trials, weights)] for a, b in parts) == expected


@quick
@given(st.integers(-(2**63), 2**62), st.sampled_from([3, 40, 54, 56, 62]), st.integers(1, 300))
def test_integer_ids_of_any_spread_keep_their_labels(low, bits, count):
    ids = low + np.random.default_rng(count).integers(2**bits, size=count).repeat(1 + count % 3)[::-1]
    factor = as_factor(ids)
    assert np.array_equal(factor.levels[factor.codes], ids) and len(factor.levels) == len(set(ids.tolist()))


@pytest.mark.parametrize("known", [[3, 4, 5, 6], [3, 5, 4, 6], [-2, -1, 0], [2**63 - 2, 2**63 - 1], [4]])
def test_integer_labels_are_found_or_not(known):
    labels = [-(2**63), -2, 0, 2, 3, 4, 5, 6, 7, 2**63 - 1]
    expected = [known.index(label) if label in known else -1 for label in labels]
    assert Levels(np.array(known)).find(np.array(labels)).tolist() == expected


def _learned(learner, chunks):
    """What a learner finds, and how many numbers its first pass keeps."""
    answers, kept = None, []
    while True:
        try:
            request = learner.send(answers)
        except StopIteration as done:
            return done.value, kept[0]
        answers = [request(chunk, "x") for chunk in chunks]
        kept.append(sum(len(answer[0]) for answer in answers))


def test_short_chunks_are_summarized_and_not_kept():
    x, probs = np.random.default_rng(0).lognormal(size=40_000), np.array([0.1, 0.5, 0.99])
    found, kept = _learned(statistics.quantiles(probs), np.split(x, 10))
    assert found == pytest.approx(np.quantile(x, probs), rel=1e-14) and kept < len(x) / 10
    found, kept = _learned(statistics.polynomials(4), np.split(x, 10))
    basis = orthonormal(x, *found)
    assert basis.T @ basis == pytest.approx(np.eye(4), abs=1e-9) and kept < 100
