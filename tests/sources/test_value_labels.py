"""A value label annotates its code, and never takes its place."""

import datetime
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import glmmvb
from glmmvb import DataError, GlmmvbWarning, build_design
from glmmvb.cli import main

DOSES = {0: "none", 1: "low", 2: "medium", 5: "high", 10: "highest"}


def write(path, frame, **labels):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    return path


@pytest.fixture
def frame(load):
    frame = load("epilepsy")[["id", "y", "Base"]]
    return frame.assign(dose=np.array(list(DOSES))[frame.id % 5], mood=frame.id % 7 + 1)


@pytest.fixture(params=["dta", "sav"])
def path(request, tmp_path):
    return tmp_path / f"trial.{request.param}"


def test_a_partly_labelled_column_is_a_number(frame, path, opened):
    write(path, frame, y={0: "None", 1: "One missing tooth"}, mood={1: "Not at all", 7: "Very much"})
    design = opened("y ~ mood + (1 | id)", path).design
    np.testing.assert_array_equal(np.c_[design.y, design.X[:, 1]], frame[["y", "mood"]])
    names = build_design("y ~ factor(mood)", path, "poisson").fixed_names
    assert names[1:] == [f"factor(mood){level}" for level in (2, 3, 4, 5, 6, "Very much")]


def test_codes_serve_wherever_a_number_is_needed(frame, path):
    write(path, frame, dose=DOSES)
    for terms in (
        "y ~ as.numeric(dose) + I(dose == 5) + I(dose > 1)",
        "y ~ I(dose %in% c(1, 10)) + I(mood == dose)",
        "y ~ log1p(dose) + scale(dose) + ifelse(dose != 10, dose, 0) + offset(dose / 10)",
        "y ~ sqrt(ifelse(dose == 3, NA, dose)) + as.numeric(factor(dose))",
        "y ~ factor(dose, levels = c(5, 0, 1, 10, 2))",
        "dose ~ Base",
    ):
        found, wanted = (
            build_design(terms, data, "poisson", weights="dose" if terms[0] == "d" else None)
            for data in (path, frame)
        )
        for name in ("y", "X", "offset", "weights"):
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


def test_a_labelled_column_is_a_factor_and_a_number_in_one_formula(frame, path, opened):
    design = opened(
        "y ~ dose + I((dose == 'high') * Base) + (as.numeric(dose) | id)", write(path, frame, dose=DOSES)
    ).design
    assert design.fixed_names[1:5] == ["doselow", "dosemedium", "dosehigh", "dosehighest"]
    np.testing.assert_array_equal(design.X[:, 5], (frame.dose == 5) * frame.Base)
    np.testing.assert_array_equal(design.terms[0].Z[:, 1], frame.dose)


def test_codes_that_share_a_label_stay_apart(frame, path, opened):
    write(path, frame, dose=DOSES | {10: "high"}, id=dict.fromkeys(range(1, 9), "St Mary"))
    design = opened("y ~ dose + (1 | id)", path).design
    assert design.fixed_names[3:] == ["dosehigh (5)", "dosehigh (10)"]
    assert len(design.terms[0].levels) == 59
    np.testing.assert_array_equal(
        build_design("y ~ I(dose == 'high')", path, "poisson").X[:, 1], frame.dose >= 5
    )


def test_a_number_means_the_label_where_labels_are_other_numbers(frame, path):
    write(path, frame, mood={code: str(code - 1) for code in range(1, 8)})
    np.testing.assert_array_equal(build_design("y ~ I(mood == 1)", path, "poisson").X[:, 1], frame.mood == 2)


def test_a_code_that_may_stand_for_no_value_is_never_a_silent_number(frame, path):
    frame.loc[3, "mood"] = 99
    with pytest.raises(DataError, match="observation 4: column 'mood' has \"Don't know\", with the code 99"):
        build_design("y ~ mood", write(path, frame, mood={99: "Don't know"}), "poisson")
    with pytest.warns(GlmmvbWarning, match="'weiss nicht', with the code 99, which counts as a number"):
        build_design("y ~ mood", write(path, frame, mood={99: "weiss nicht"}), "poisson")


def test_labelled_text_answers_to_its_codes(frame, tmp_path):
    frame["sex"] = np.where(frame.id % 2, "M", "F")
    path = write(tmp_path / "a.sav", frame, sex={"M": "Male", "F": "Female"})
    design = build_design("y ~ sex + I((sex == 'M') * Base)", path, "poisson")
    assert design.fixed_names[1] == "sexMale"
    np.testing.assert_array_equal(design.X[:, 2], (frame.sex == "M") * frame.Base)
    with pytest.raises(DataError, match="no single numeric code"):
        build_design("y ~ as.numeric(sex)", path, "poisson")


@pytest.mark.parametrize(
    "second", [DOSES, {0: "none"}, {0: "none", 1: "slight", 2: "medium", 5: "high", 10: "top"}]
)
def test_a_folders_files_keep_their_codes(second, frame, tmp_path, opened):
    write(tmp_path / "a.dta", frame[:100], dose=DOSES)
    write(tmp_path / "b.dta", frame[100:], dose=second)
    np.testing.assert_array_equal(
        opened("y ~ as.numeric(dose) + (1 | id)", tmp_path).design.X[:, 1], frame.dose
    )


def test_a_label_with_two_codes_in_a_folder_is_no_number(frame, tmp_path, opened):
    write(tmp_path / "a.dta", frame[:100], dose=DOSES)
    write(tmp_path / "b.dta", frame[100:], dose=DOSES | {0: "low", 1: "none"})
    assert len(opened("y ~ dose + (1 | id)", tmp_path).design.fixed_names) == 5
    with pytest.raises(DataError, match="'none', 'low'.*no single numeric code"):
        build_design("y ~ as.numeric(dose)", tmp_path, "poisson")


def test_a_saved_fit_takes_labels_or_codes(frame, tmp_path, capsys):
    labels = {"dose": DOSES, "mood": {1: "low", 7: "high"}}
    formula = "y ~ as.numeric(dose) + I(dose == 5) + mood + (1 | id)"
    path = write(tmp_path / "a.dta", frame, **labels)
    glmmvb.glmer_vb(formula, path, "poisson", method="ncvmp").save(tmp_path / "fit.zip", data=True)
    fit = glmmvb.load(tmp_path / "fit.zip")
    # Among these rows every mood has a label.
    new = frame[frame.mood.isin([1, 7])]
    wanted = np.c_[np.ones(len(new)), new.dose, new.dose == 5, new.mood] @ fit.fixef().to_numpy()
    for rows in (new, new.assign(dose=new.dose.map(DOSES)), write(tmp_path / "b.sav", new, **labels)):
        np.testing.assert_allclose(fit.predict(rows, re_form="~0"), wanted)
    new.to_csv(tmp_path / "b.csv")
    for name in ("b.sav", "b.csv"):
        assert main(["predict", str(tmp_path / "fit.zip"), str(tmp_path / name), "--re-form", "~0"]) == 0
        np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["fit"], wanted)
    np.testing.assert_allclose(fit.update(". ~ .").fixef(), fit.fixef(), atol=1e-3)
    with pytest.raises(DataError, match="'huge'"):
        fit.predict(new.assign(dose="huge"))


def test_a_time_of_day_is_no_factor(frame, tmp_path):
    frame["clock"] = [datetime.time(unit % 24) for unit in frame.id]
    with pytest.raises(DataError, match="column 'clock' has '01:00:00', a time"):
        build_design("y ~ clock", write(tmp_path / "a.sav", frame), "poisson")
