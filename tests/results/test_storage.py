"""A saved fit answers as the original did, and holds no row of the data."""

import copy
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from results.example_fits import MODELS, E, data_of, example, fresh, quietly

import glmmvb
from glmmvb import ArgumentError, Control, DataError, Prior
from glmmvb.results.storage import archive, frame


@pytest.fixture
def again(tmp_path):
    def save_and_load(fit, **options):
        fit.save(tmp_path / "fit.zip", **options)
        return glmmvb.load(tmp_path / "fit.zip")

    return save_and_load


def same(first, second):
    assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_fit_answers_as_the_original(name, again):
    fit, rows = example(name), data_of(name).iloc[::7]
    loaded = again(again(fit))
    assert str(loaded.summary()) == str(fit.summary())
    for attribute in ("lower_bound", "log_evidence", "pareto_k", "effective_draws", "nobs", "ngroups"):
        assert getattr(loaded, attribute) == getattr(fit, attribute)
    for read in (
        lambda f: f.posterior(),
        lambda f: f.posterior(variational=True),
        lambda f: f.trace,
        lambda f: f.ranef_table(),
        lambda f: f.draws(20, effects=True),
        lambda f: f.conflict(group=next(iter(f.ngroups))),
        lambda f: f.predict(rows, type="response", interval="credible"),
        lambda f: f.simulate(2, newdata=rows),
    ):
        same(read(loaded), read(fit))


def test_one_sided_summaries_and_comparisons_need_no_data(again):
    fit, other = fresh("E"), example("slopes")
    loaded = again(fit)
    for side in ("greater", "less"):
        assert str(loaded.summary(alternative=side)) == str(fit.summary(alternative=side))
    same(glmmvb.compare(loaded, again(other)), glmmvb.compare(fit, other))
    same(glmmvb.compare(loaded, other), glmmvb.compare(fit, other))
    same(copy.deepcopy(loaded).conflict(), fit.conflict())
    with pytest.raises(DataError, match="different responses"):
        glmmvb.compare(loaded, quietly(E, data_of("E").eval("y = y + 1"), "poisson"))


_WITHOUT_PICKLE = """
import json, pickle, sys
import pandas, glmmvb
def refuse(*arguments, **options):
    raise AssertionError("unpickled")
pickle.load = pickle.loads = pickle.Unpickler = refuse
answers = []
for stem in sys.argv[1:]:
    fit, rows = glmmvb.load(stem + ".zip"), pandas.read_csv(stem + ".csv", float_precision="round_trip")
    answers.append([str(fit.summary()), fit.predict(rows).tolist()])
print(json.dumps(answers))
"""


def test_case_26_a_fresh_process_without_pickle(tmp_path):
    names = ["curves", "owls", "odd names", "aliased"]
    for name in names:
        example(name).save(tmp_path / f"{name}.zip")
        data_of(name).to_csv(tmp_path / f"{name}.csv", index=False)
    command = [sys.executable, "-c", _WITHOUT_PICKLE, *names]
    answers = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    for name, (summary, predictions) in zip(names, answers, strict=True):
        assert summary == str(example(name).summary())
        np.testing.assert_allclose(predictions, example(name).predict(data_of(name)), rtol=1e-12)


def lengths(value):
    """Of every list in a JSON document."""
    items = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    return [len(items), *(length for item in items for length in lengths(item))]


def test_case_27_no_row_is_saved(tmp_path):
    data = data_of("E").assign(remark="SECRET-MARKER")
    quietly(E, data, "poisson", offset=np.linspace(0, 0.1, 236), weights=np.ones(236)).save(
        tmp_path / "a.zip"
    )
    with zipfile.ZipFile(tmp_path / "a.zip") as saved:
        for name in saved.namelist():
            assert b"SECRET" not in saved.read(name)
            is_array = name.endswith(".npy")
            assert 236 not in (
                np.load(saved.open(name)).shape if is_array else lengths(json.load(saved.open(name)))
            )
    example("E").save(tmp_path / "once.zip")
    quietly(E, pd.concat([data] * 20), "poisson").save(tmp_path / "stacked.zip")
    once, stacked = (os.path.getsize(tmp_path / f"{name}.zip") for name in ("once", "stacked"))
    assert stacked < 1.2 * once < 400_000


def test_the_path_of_the_data_is_not_saved(tmp_path):
    data_of("E").to_csv(tmp_path / "SECRET.csv")
    quietly(E, tmp_path / "SECRET.csv", "poisson").save(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as saved:
        assert not any(b"SECRET" in saved.read(name) for name in saved.namelist())


@pytest.mark.parametrize("call", ["predict", "fitted", "residuals", "check", "simulate", "update"])
def test_what_needs_the_data_says_how_to_keep_it(call, again):
    with pytest.raises(DataError, match="data=True"):
        getattr(again(example("E")), call)()


def test_cv_for_every_unit_is_kept_once_it_has_been_run(again):
    fit = fresh("E")
    with pytest.raises(DataError, match="data=True"):
        again(fit).conflict(method="cv")
    expected = fit.conflict(method="cv")
    same(again(fit).conflict(method="cv"), expected)


def test_with_the_data(again):
    data = data_of("owls").assign(remark="SECRET").set_index(["Nest", "ArrivalTime"], drop=False)
    data.iloc[3, data.columns.get_loc("FoodTreatment")] = None
    offset, weights = np.log(data["BroodSize"]), [1, 2, 0] * 199 + [1, np.nan]
    fit = quietly(
        "SiblingNegotiation ~ FoodTreatment + (1 | Nest)", data, "poisson", offset=offset, weights=weights
    )
    loaded = again(again(fit, data=True), data=True)
    assert "remark" not in loaded._state.frame
    for read in (lambda f: f.fitted(), lambda f: f.residuals("pearson"), lambda f: f.check()):
        same(read(loaded), read(fit))
    np.testing.assert_allclose(
        loaded.conflict(method="full")["p"], fit.conflict(method="full")["p"], atol=1e-3
    )
    smaller = [f.update(". ~ . - FoodTreatment").posterior() for f in (loaded, fit)]
    np.testing.assert_allclose(*smaller, atol=0.01)


def test_the_arguments_come_back(again):
    options = {
        "prior": Prior(beta_variance={"(Intercept)": 0.5}, inflation={"Nest": 2.0}),
        "contrasts": {"FoodTreatment": np.array([[-0.5], [0.5]]), "SexParent": "sum"},
        "control": Control(refine=False, seed=3),
    }
    fit = quietly(MODELS["owls"][1], data_of("owls"), "poisson", **options)
    np.testing.assert_allclose(
        again(fit).update(data=data_of("owls")).posterior(), fit.posterior(), atol=2e-3
    )


def test_an_offset_that_was_not_saved_is_not_forgotten(again):
    loaded = again(quietly(E, data_of("E"), "poisson", offset=np.full(236, 2.0)))
    with pytest.raises(ArgumentError, match="offset was an array"):
        loaded.update(data=data_of("E"))
    assert loaded.update(data=data_of("E"), offset=None).fixef().iloc[0] > loaded.fixef().iloc[0] + 1.9
    with pytest.raises(DataError, match="does not hold"):
        again(loaded, data=True)


COLUMNS = {
    "int": np.array([1, 2, 2**62]),
    "small": np.array([1, 2, 3], dtype=np.uint8),
    "float": [0.1, np.nan, np.inf],
    "bool": [True, False, True],
    "text": ["größe", None, "007"],
    "objects": pd.Series([1, "a", 2.5], dtype=object),
    "nullable": pd.array([2**62 + 1, None, 3], dtype="Int64"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "category": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "date": pd.to_datetime(["2020-01-01", None, "2021-05-06"]),
    "zoned": pd.to_datetime(["2020-01-01", None, "2021-05-06"], utc=True),
    "duration": pd.to_timedelta([1, 2, 3], unit="D"),
}


def stored(table, path):
    archive.write(path, frame.store(table))
    with open(path, "rb") as file:
        return frame.restore(archive.Archive(file))


@pytest.mark.filterwarnings("ignore:Mismatched null-like")
@pytest.mark.parametrize("index", [[], ["text"], ["date"], ["category", "int"]])
def test_every_kind_of_column_comes_back(index, tmp_path):
    table = pd.DataFrame(COLUMNS)
    table = table.set_index(index) if index else table
    assert_frame_equal(stored(table, tmp_path / "a.zip"), table)


def test_other_columns_come_back_as_their_values(tmp_path):
    table = pd.DataFrame(
        {"cut": pd.cut([1, 5, 9], [0, 5, 10]), "arrow": pd.array([1, None, 3], "int64[pyarrow]")}
    )
    back = stored(table, tmp_path / "a.zip")
    assert back["cut"].cat.categories.tolist() == ["(0, 5]", "(5, 10]"]
    assert_series_equal(back["arrow"], table["arrow"].astype("Int64"))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.zip"
    path.write_text("the old one")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match="fit.zip: No space left"):
        example("E").save(path)
    assert path.read_text() == "the old one" and os.listdir(tmp_path) == ["fit.zip"]


def test_saving_keeps_a_link_and_the_files_mode(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to("real")
    example("E").save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert glmmvb.load(tmp_path / "real").nobs == 236


def test_bad_paths(tmp_path):
    for path, words in ((tmp_path, "it is a folder"), (tmp_path / "no" / "a.zip", "no folder")):
        with pytest.raises(DataError, match=words):
            example("E").save(path)
        with pytest.raises(DataError, match="Cannot open"):
            glmmvb.load(path)
    for path in (None, 3, "", "a\0b"):
        with pytest.raises(ArgumentError, match="name of a file"):
            glmmvb.load(path)
    with pytest.raises(ArgumentError, match="True or False"):
        example("E").save(tmp_path / "a.zip", data=data_of("E"))
