"""Tables as users bring them: missing values, dtypes, responses, scales and slips."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glmmvb.errors import ArgumentError, DataError, FormulaError, GlmmvbWarning

E = "y ~ Base + Trt + Visit + (1 | id)"
H = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + offset(log(BroodSize)) + (1 | Nest)"


@pytest.fixture
def epilepsy(load):
    return load("epilepsy")


def assert_same(a, b, order=slice(None)):
    for name in ("y", "trials", "offset", "X"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name)[order])
    assert a.terms[0].levels.tolist() == b.terms[0].levels.tolist()
    assert a.terms[0].codes.tolist() == b.terms[0].codes[order].tolist()


def changed(data, column, rows, value):
    values = data[column].to_numpy(dtype=object if isinstance(value, str) else float, copy=True)
    values[rows] = value
    return data.assign(**{column: values})


def test_odd_names(epilepsy, build):
    names = {"y": "fits (n)", "Base": "base.log", "Trt": "class", "Visit": "2nd größe", "id": "site|id:no"}
    design = build(
        "`fits (n)` ~ `base.log` + `class` + `2nd größe` + (1 | `site|id:no`)", epilepsy.rename(columns=names)
    )
    assert_same(design, build(E, epilepsy))
    assert design.fixed_names == ["(Intercept)", "base.log", "class", "`2nd größe`"]
    assert design.terms[0].group == "site|id:no"


def test_columns_named_like_functions(epilepsy, build):
    renamed = epilepsy.rename(columns={"Trt": "C", "Base": "scale"})
    expected = build("y ~ Trt + scale(Base) + factor(period) + (1 | id)", epilepsy)
    assert_same(build("y ~ C + scale(scale) + C(period) + (1 | id)", renamed), expected)
    with pytest.raises(FormulaError, match=r"'Vist'. Did you mean 'Visit'"):
        build(E.replace("Visit", "Vist"), epilepsy)


def test_double_bar_on_a_factor(load, build):
    owls = load("owls")
    terms = build("SiblingNegotiation ~ FoodTreatment + (FoodTreatment || Nest)", owls).terms
    assert [term.columns for term in terms] == [["(Intercept)"], ["FoodTreatmentSatiated"]]
    assert terms[1].Z[:, 0].tolist() == (owls.FoodTreatment == "Satiated").tolist()
    assert terms[0].codes is terms[1].codes


def test_missing_values_under_a_repeating_index(epilepsy, build):
    data = epilepsy
    for column, rows in {"y": [0], "Base": [0, 5], "id": [10], "Age": [20]}.items():
        data = changed(data, column, rows, np.nan)
    data = data.set_index("period")
    before = data.copy()
    design = build("y ~ scale(Base) + Trt + Visit + (1 | id)", data)
    assert sorted(set(range(236)) - set(design.rows)) == [0, 5, 10]
    assert design.recipe.notes[0].startswith("3 rows dropped for missing values, 233 used")
    pd.testing.assert_frame_equal(data, before)


def test_design_does_not_follow_later_changes(build):
    values = np.arange(1.0, 7.0)
    data = pd.DataFrame({"y": values, "g": np.arange(6) // 2}, copy=False)
    design = build("y ~ offset(y) + (1 | g)", data, weights="y")
    values[:] = 0
    assert design.y[0] == design.offset[0] == design.weights[0] == 1


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("Base", slice(None), np.nan, "left: Base is missing in every row"),
        ("Base", [7], np.inf, "Base is not finite.* row 7 "),
        ("Base", [7, 9], "n/a", "Base is mostly numbers, but holds 'n/a' in rows 7, 9 "),
        ("Trt", [3], "?", "Trt is mostly numbers.* row 3 "),
        ("y", [4], "five", "y is mostly numbers.* row 4 "),
        ("y", [2], -1, "y has -1 in row 2 .* cannot be negative"),
        ("y", [2], 0.5, "y has 0.5 in row 2 .* whole numbers.* offset"),
        ("y", slice(None), 0, "y is constant"),
        ("id", slice(None), 1, r"\(1 \| id\), the grouping factor id has only 1 level"),
        ("Base", [0], 1e200, "'Base' has values too large"),
    ],
)
def test_bad_cells(column, rows, value, message, epilepsy, build):
    with pytest.raises(DataError, match=message):
        build(E, changed(epilepsy, column, rows, value))


def test_stray_word_inside_a_call(epilepsy, build):
    data = changed(epilepsy, "Base", [7], "n/a")
    for term in ("log(Base)", "I(Base)", "ifelse(Trt >= 0, Base, 0)"):
        with pytest.raises(DataError, match="'n/a' in row 7 "):
            build(f"y ~ {term} + (1 | id)", data)
    assert build("y ~ factor(Trt) + (1 | id)", changed(epilepsy, "Trt", [3], "?")).X.shape[1] == 3


def test_warnings_about_columns(epilepsy, load, build):
    with pytest.warns(GlmmvbWarning, match="Visit holds numbers stored as text"):
        build(E, epilepsy.astype({"Visit": str}))
    with pytest.warns(GlmmvbWarning, match=r"log\(Visit\) is undefined in 118 "):
        build("y ~ log(Visit) + (1 | id)", epilepsy)
    owls = load("owls")
    for spelling in (owls.Nest[0].upper(), owls.Nest[0] + " ", owls.Nest[0] + "."):
        with pytest.warns(GlmmvbWarning, match="Nest has labels that differ only in letter case"):
            build(OWLS, changed(owls, "Nest", [0], spelling))


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: d.dt.date, lambda d: d.dt.tz_localize("UTC"), lambda d: d.astype(str)]
)
def test_dates(form, epilepsy, build):
    data = epilepsy.assign(day=form(pd.Timestamp("1970-01-01") + pd.to_timedelta(epilepsy.period, unit="D")))
    with pytest.raises(DataError, match=r"day holds dates.* as\.numeric"):
        build("y ~ day + (1 | id)", data)
    with pytest.raises(DataError, match="format must be text"):
        build("y ~ (1 | as.Date(day, format = 1))", data)
    design = build("y ~ as.numeric(as.Date(day)) + I(as.Date(day) > '1970-01-03') + (1 | day)", data)
    assert design.X[:, 1].tolist() == epilepsy.period.tolist()
    assert design.X[:, 2].tolist() == (epilepsy.period > 2).tolist()
    assert design.terms[0].levels[0] == "1970-01-02"


def test_dtypes(load, build):
    owls = load("owls")
    expected = build(OWLS, owls)
    unused = {
        c: pd.Categorical(owls[c], ["A", *expected_levels])
        for c, expected_levels in {
            "FoodTreatment": ["Deprived", "Satiated"],
            "Nest": expected.terms[0].levels,
        }.items()
    }
    for data in (
        owls.convert_dtypes(),
        owls.convert_dtypes(dtype_backend="pyarrow"),
        owls.astype(object),
        owls.assign(**unused),
    ):
        design = build(OWLS, data)
        assert_same(design, expected)
        assert design.fixed_names == expected.fixed_names
    order = np.random.default_rng(0).permutation(len(owls))
    assert_same(build(OWLS, owls.iloc[order]), expected, order)
    nullable = owls.convert_dtypes()
    nullable.loc[0, "Nest"] = nullable.loc[1, "BroodSize"] = nullable.loc[2, "SexParent"] = pd.NA
    assert build(OWLS, nullable).rows[0] == 3


def test_long_ids_stay_apart(build):
    ids = [2**62 + 1, 2**62 + 2, None] * 2
    design = build("y ~ (1 | id)", pd.DataFrame({"y": range(6), "id": pd.array(ids, dtype="Int64")}))
    assert design.terms[0].levels.tolist() == ids[:2]


def test_binary_responses(load, build):
    toenail = load("toenail")
    sick = toenail.outcome == "moderate or severe"
    for dtype in (bool, "boolean", int, float, object):
        design = build("sick ~ time + (1 | patientID)", toenail.assign(sick=sick.astype(dtype)), "binomial")
        assert design.y.tolist() == sick.tolist()
    design = build("outcome ~ time + (1 | patientID)", toenail, "binomial")
    assert design.y.tolist() == (~sick).tolist()
    assert design.recipe.notes == ("Success is outcome = 'none or mild', against 'moderate or severe'.",)


def test_proportions_with_weights(load, build):
    cbpp = load("cbpp")
    text = "incidence/size ~ factor(period) + (1 | herd)"
    design = build(text, cbpp, "binomial", weights="size")
    assert design.y.tolist() == cbpp.incidence.tolist() and (design.weights == 1).all()
    assert_same(design, build(H, cbpp, "binomial"))
    with pytest.warns(GlmmvbWarning, match="not a whole number of successes"):
        build(text, cbpp, "binomial", weights=cbpp["size"] + 1)


def test_bad_binomial_responses(load, build):
    cbpp = load("cbpp")
    for text, data, family, message in [
        (H, changed(cbpp, "incidence", [3], 99), "binomial", "row 3 .* successes exceed the trials"),
        ("incidence/size ~ (1 | herd)", cbpp, "binomial", "incidence/size has .* number of trials"),
        ("incidence ~ (1 | herd)", cbpp, "binomial", "between 0 and 1.* cbind"),
        ("resp ~ (1 | id)", load("verbagg"), "binomial", "resp has 3 levels"),
        (H, cbpp, "poisson", "needs family='binomial'"),
    ]:
        with pytest.raises(DataError, match=message):
            build(text, data, family)


def test_offsets_and_weights(load, build):
    owls = load("owls")
    design = build(OWLS, owls, offset="ArrivalTime", weights=[None, *range(1, len(owls))])
    np.testing.assert_allclose(design.offset, (np.log(owls.BroodSize) + owls.ArrivalTime)[1:])
    assert design.weights.tolist() == design.rows.tolist()
    with pytest.raises(DataError, match=r"offset\(log\(BroodSize\)\) is not finite.* row 0 "):
        build(OWLS, changed(owls, "BroodSize", [0], 0))
    for weights, message in [
        ("Broodsize", "Did you mean 'BroodSize'"),
        ("Nest", "Nest is not numeric"),
        ([1, 2], "has 2 values"),
        (3, "a value for each row"),
        (-owls.BroodSize, "negative in rows 0, 1"),
        (owls.BroodSize[::-1], "another order"),
    ]:
        with pytest.raises(DataError, match=message):
            build(OWLS, owls, weights=weights)


def test_rows_without_weight_stay_but_do_not_count(load, build):
    cbpp, owls = load("cbpp"), load("owls")
    design = build(H, cbpp, "binomial", weights=cbpp.herd != 8)
    assert len(design.rows) == 56 and design.trials[cbpp.herd == 8].tolist() == [0]
    with pytest.raises(DataError, match="herd has only 1 level"):
        build(H, cbpp, "binomial", weights=cbpp.herd == 1)
    with pytest.raises(DataError, match="factor SexParent has only the level 'Male'"):
        build(OWLS, owls, weights=owls.SexParent == "Male")
    with pytest.warns(GlmmvbWarning, match=r"'factor\(period\)4'"):
        build(H, cbpp, "binomial", weights=cbpp.period != 4)


def test_aliased_columns(epilepsy, build):
    data = epilepsy.assign(
        same=0.1, stamp=1.7e9 + epilepsy.Base / 3, noise=(epilepsy.Age + 0.1) - epilepsy.Age
    )
    for extra in ("period", "same", "stamp", "noise"):
        with pytest.warns(GlmmvbWarning, match=f"explain them: '{extra}'"):
            design = build(f"{E} + {extra}", data)
        assert_same(design, build(E, data))
        assert design.recipe.apply(data).estimable.all() and extra in design.recipe.notes[0]
    with pytest.warns(GlmmvbWarning, match="explain them: 'Base'"):
        build("y ~ stamp + Base + (1 | id)", data)


@pytest.mark.parametrize("start", ["", "0 + "])
@pytest.mark.parametrize(("times", "plus"), [(1e6, 0), (1e-6, 0), (1, 1.7e9), (1, 1.7e12)])
def test_scale_drops_nothing(start, times, plus, load, build):
    ticks = load("grouseticks")
    data = ticks.assign(HEIGHT=ticks.HEIGHT * times + plus)
    assert build(f"TICKS ~ {start}factor(YEAR) + HEIGHT + (HEIGHT | BROOD)", data).X.shape[1] == 4


def test_rank_of_many_rows(build):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30_000), "rare": 0.0, "g": np.arange(30_000) % 7})
    data.loc[1, "rare"] = 1
    assert build("g ~ x + rare + (1 | factor(g))", data).X.shape[1] == 3
    with pytest.warns(GlmmvbWarning, match=r"'I\(2 \* x \+ rare\)'"):
        build("g ~ x + rare + I(2*x + rare) + (1 | factor(g))", data)


def test_terms_that_the_data_cannot_tell_apart(load, build):
    sleep = load("sleepstudy")
    first = sleep[sleep.Days == 0]
    with pytest.raises(DataError, match=r"\(1 \| Subject\), each level of Subject has one row"):
        build("Reaction ~ (1 | Subject)", first, "gaussian")
    assert len(build("round(Reaction) ~ (1 | Subject)", first).terms[0].levels) == 18
    for terms in ("(1 | Subject) + (Days || Subject)", "(1 | Subject:Days) + (1 | Days:Subject)"):
        with pytest.raises(FormulaError, match="are duplicates"):
            build(f"round(Reaction) ~ {terms}", sleep)
    for terms, data, message in [
        ("(Days | Subject)", sleep[sleep.Days < 2], "36 effects for 36 rows"),
        ("(1 | Subject) + (Days | Subject)", sleep, "the same units"),
        ("(1 | Subject/one)", sleep.assign(one=1), "the same units"),
        ("(Days + I(2*Days) | Subject)", sleep, "rank deficient"),
    ]:
        with pytest.warns(GlmmvbWarning, match=message):
            build(f"Reaction ~ {terms}", data, "gaussian")


def test_ambiguous_names(frame, build):
    with pytest.raises(DataError, match="two columns named 'flow'"):
        build("y ~ f + flow + (1 | g)", frame.assign(flow=frame.x))
    with pytest.raises(DataError, match="more than one column named 'x'"):
        build("y ~ x + (1 | g)", frame.rename(columns={"z": "x"}))
    data = pd.DataFrame({"y": [1, 2], "a": ["p:q", "p"], "b": ["r", "q:r"]})
    assert build("y ~ (1 | a:b)", data).terms[0].levels.nunique() == 2


def test_contrast_matrices(frame, build):
    table = pd.DataFrame({"up": [-1, 0, 1], "bend": [1, -2, 1]}, index=["low", "mid", "high"])
    design = build("y ~ f + (1 | g)", frame, contrasts={"f": table})
    assert design.fixed_names == ["(Intercept)", "fup", "fbend"]
    assert design.X[:, 1:].tolist() == table.loc[frame.f].to_numpy().tolist()
    design = build("y ~ factor(k) + (1 | g)", frame, contrasts={"k": [1, 2, 4]})
    assert design.fixed_names[1:] == ["factor(k)1"]
    assert design.X[:, 1].tolist() == frame.k.map({2: 1, 5: 2, 10: 4}).tolist()
    ordered = frame.assign(f=pd.Categorical(frame.f, ["low", "mid", "high"], ordered=True))
    assert build("y ~ f + (1 | g)", ordered).fixed_names[1:] == ["fmid", "fhigh"]
    for contrasts in ({"x": "sum"}, {"f": "summ"}, {"f": np.eye(3)}, {"f": table[:2]}, {"f": {}}, "sum"):
        with pytest.raises(ArgumentError, match="contrast"):
            build("y ~ x + f + (1 | g)", frame, contrasts=contrasts)


def test_clusters(frame, build):
    design = build("y ~ x + offset(w) + (z || h)", frame)
    clusters = list(design.clusters())
    assert [cluster.label for cluster in clusters] == sorted(set(frame.h))
    for cluster in clusters:
        rows = frame[frame.h == cluster.label]
        found = np.column_stack([cluster.y, cluster.X[:, 1], cluster.Z[:, 1], cluster.offset])
        assert found.tolist() == rows[["y", "x", "z", "w"]].to_numpy().tolist()
    with pytest.raises(ArgumentError, match="'g', 'h'"):
        build("y ~ (1 | g) + (1 | h)", frame).clusters()


@given(st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.integers(0, 3)), min_size=2, unique=True))
def test_only_observed_pairs_become_levels(build, pairs):
    data = pd.DataFrame(pairs * 2, columns=["a", "b"]).assign(y=1)
    term = build("y ~ (1 | a:b)", data).terms[0]
    assert term.levels.tolist() == [f"{a}:{b}" for a, b in sorted(pairs)]
    assert term.levels[term.codes].tolist() == [f"{a}:{b}" for a, b in pairs * 2]
