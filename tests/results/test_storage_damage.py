"""Whatever is wrong with a file, the loader gives one of our errors and names the file."""

import io
import json
import os
import random
import warnings
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from results.example_fits import table

import glmmvb
from glmmvb import DataError, GlmmvbError
from glmmvb.results.storage import archive

SAVED = Path(__file__).parents[1] / "saved"
ROUNDS = int(os.environ.get("GLMMVB_FUZZ_ROUNDS", 60))
ODD_VALUES = [None, True, -1, 0, 2, 10**12, 1.5, 1e308, "", "x", [], [[]], [1], {}, {"type": "dict"}]


@cache
def members(name):
    with zipfile.ZipFile(SAVED / f"{name}.zip") as saved:
        return {member: saved.read(member) for member in saved.namelist()}


def rewritten(folder, changes, name="v1_epilepsy", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(folder / "bad.zip", "w", compression) as saved:
        for member, content in (members(name) | changes).items():
            if content is not None:
                saved.writestr(member, content)
    return folder / "bad.zip"


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def manifest(**changes):
    return {"fit.json": json.dumps(json.loads(members("v1_epilepsy")["fit.json"]) | changes)}


def test_case_26_a_file_cut_in_half(tmp_path):
    content = (SAVED / "v1_epilepsy.zip").read_bytes()
    for kept in (content[: len(content) // 2], content[len(content) // 2 :], b"", b"y,x\n1,2\n"):
        (tmp_path / "half.zip").write_bytes(kept)
        with pytest.raises(DataError, match="half.zip is not a readable fit"):
            glmmvb.load(tmp_path / "half.zip")


def test_a_newer_file(tmp_path):
    with pytest.raises(DataError, match="bad.zip was saved by a newer glmmvb.*version 3.*upgrade"):
        glmmvb.load(rewritten(tmp_path, manifest(version=3) | {"recipe.json": None}))


def test_unknown_members_and_entries_are_passed_over(tmp_path):
    assert glmmvb.load(rewritten(tmp_path, manifest(later=1) | {"later.json": "{}"})).nobs == 236


def _huge_header():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)}
    )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("member", "content", "words"),
    [
        ("fit.json", None, "it has no fit.json"),
        ("fit.json", '{"format": "other"}', "another program"),
        ("fit.json", "[" * 100_000, "damaged"),
        ("fit.json", '{"format": NaN}', "holds the number NaN"),
        ("posterior/theta.npy", as_npy(np.array([[print] * 9])), "wrong type"),
        ("posterior/theta.npy", _huge_header(), "wrong size"),
        ("posterior/beta_map.npy", as_npy(np.eye(2)), "wrong shape"),
        ("posterior/beta_map.npy", as_npy(np.full((6, 6), np.nan)), "not all finite"),
        ("units0/cv/codes.npy", as_npy(np.array([59])), "out of range"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_the_error_says_what_is_wrong(member, content, words, tmp_path):
    with pytest.raises(DataError, match=f"bad.zip is not a readable fit: .*{words}"):
        glmmvb.load(rewritten(tmp_path, {member: content}))


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("v2_ordinal", {"category_counts": [5, 22, 0, 12, 7]}, "categories are damaged"),
        ("v2_ordinal", {"category_counts": [5, 22]}, "categories are damaged"),
        ("v2_ordinal", {"response_levels": None}, "categories are damaged"),
        ("v2_ordinal", {"further": {"zi": "~ 1"}}, "ziformula is for counts"),
        ("v2_zeros", {"further": {"hu": "~ 1"}}, "further formulas are damaged"),
        ("v2_zeros", {"further": {}, "further_aliases": {}}, "theta.npy has the wrong shape"),
        ("v2_zeros", {"further_aliases": {"zi": [[5, [0, 0], 0]]}}, "dropped columns are damaged"),
    ],
)
def test_damage_to_categories_and_further_formulas(name, changes, words, tmp_path):
    recipe = json.dumps(json.loads(members(name)["recipe.json"]) | changes)
    with pytest.raises(DataError, match=f"bad.zip is not a readable fit: .*{words}"):
        glmmvb.load(rewritten(tmp_path, {"recipe.json": recipe}, name))


def test_a_file_that_unpacks_too_far_is_refused_unread(tmp_path, monkeypatch):
    path = rewritten(tmp_path, {"recipe.json": bytes(20 << 20)}, compression=zipfile.ZIP_DEFLATED)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(DataError, match="would unpack to .* over the limit of 16,777,216"):
        glmmvb.load(path)


def test_what_we_write_is_never_refused_for_packing_too_well(tmp_path):
    archive.write(tmp_path / "a.zip", {"zeros.npy": np.zeros(3 << 20)})
    with open(tmp_path / "a.zip", "rb") as file:
        assert archive.Archive(file).finite("zeros.npy", (None,)).shape == (3 << 20,)


def test_a_changed_byte_is_noticed_or_harmless(tmp_path):
    rng, path = random.Random(0), tmp_path / "bad.zip"
    content = (SAVED / "v1_epilepsy.zip").read_bytes()
    expected, refused = str(glmmvb.load(SAVED / "v1_epilepsy.zip").summary()), 0
    for attempt in range(ROUNDS):
        damaged = bytearray(content)
        damaged[-rng.randrange(1, 3000 if attempt % 2 else len(content))] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged)
        try:
            assert str(glmmvb.load(path).summary()) == expected
        except DataError as error:
            assert "bad.zip" in str(error)
            refused += 1
    assert refused > ROUNDS / 2


def changed_document(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.15:
        return rng.choice(ODD_VALUES)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = changed_document(value[key], rng)
    return value


def changed_array(array, rng):
    poked = array.copy()
    if array.size:
        poked.flat[rng.randrange(array.size)] = np.array(rng.choice([np.nan, -1, 0, 1e9, 1e300])).astype(
            array.dtype
        )
    retyped = array.astype(rng.choice(["f2", "f4", ">f8", "i1", "u8", "?", "U3", "c16", "m8[s]"]))
    return rng.choice([poked, poked, poked, retyped, array[1:], array.T, array[None], array[:0], array * 0])


@pytest.mark.parametrize(
    ("name", "data"),
    [(f"v1_{name}", name) for name in ("epilepsy", "cbpp", "penicillin")]
    + [("v2_ordinal", "wine"), ("v2_zeros", "owls")],
)
def test_only_our_errors_come_from_changed_members(name, data, tmp_path):
    rng, rows, refused = random.Random(name), table(data).iloc[:5], 0
    documents, arrays = (
        [member for member in members(name) if member.endswith(end)] for end in ("json", "npy")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in range(ROUNDS):
            member = rng.choice(documents if attempt % 2 else arrays)
            if attempt % 2:
                content = json.dumps(changed_document(json.loads(members(name)[member]), rng))
            else:
                content = as_npy(changed_array(np.load(io.BytesIO(members(name)[member])), rng))
            try:
                fit = glmmvb.load(rewritten(tmp_path, {member: content}, name))
            except DataError:
                refused += 1
                continue
            with suppress(GlmmvbError):
                fit.summary().to_latex(), fit.posterior(), fit.ranef_table(), fit.draws(5, effects=True)
                fit.predict(rows), fit.predict()
    assert ROUNDS / 3 < refused < ROUNDS
