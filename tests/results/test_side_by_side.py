"""The table of several models, and the median that any estimate table gives on request."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from results.example_fits import data_of, example, quietly, table

import glmmvb
from glmmvb import ArgumentError, Control, ConvergenceWarning, Summary


def cells(found):
    rows = (line.split("|")[1:-1] for line in found.to_markdown().splitlines() if line.startswith("|"))
    return {own[0].strip(): [cell.strip() for cell in own[1:]] for own in rows}


def numbers(row):
    return [float(number) for number in re.findall(r"-?[\d.]+", " ".join(row))]


def test_each_fit_has_its_columns_and_a_gap_where_it_lacks_a_row():
    fits = example("E"), example("slopes"), quietly("y ~ Trt", table("epilepsy"), "poisson")
    found = glmmvb.table(*fits, level=0.9)
    rows = cells(found)
    assert isinstance(found, Summary)
    assert rows[""] == ["Model 1", "90% CrI", "Model 2", "90% CrI", "Model 3", "90% CrI"]
    assert list(rows)[2:8] == ["(Intercept)", "Base", "Trt", "Visit", "Age", "Base:Trt"]
    assert rows["Age"][:2] == rows["Age"][4:] == ["", ""]
    wanted = np.ravel([fit.posterior(0.9).loc["Trt", ["mean", "lower", "upper"]] for fit in fits])
    assert_allclose(numbers(rows["Trt"]), wanted, atol=0.005)
    assert rows["Number of obs"][::2] == ["236"] * 3 and rows["Units of id"][::2] == ["59", "59", ""]
    assert "Model 3: y ~ Trt; poisson, log link." in repr(found)
    assert "($-$" in found.to_latex()


def test_ratios_are_medians_and_leave_the_other_rows_alone():
    fit = example("overdispersed").update(ziformula="~ 1")
    found, wanted = glmmvb.table(fit, names=["zeros"], exponentiate=True), fit.posterior(median=True)
    for name, shown in (("FoodTreatmentSatiated",) * 2, ("zi_(Intercept)", r"zi\_(Intercept)")):
        assert_allclose(
            numbers(cells(found)[shown]), np.exp(wanted.loc[name, ["median", "lower", "upper"]]), atol=0.005
        )
    assert_allclose(
        numbers(cells(found)["theta"]), wanted.loc["theta", ["mean", "lower", "upper"]], atol=0.005
    )
    assert "rate ratios" in repr(found)


def test_a_doubt_stays_with_its_fit():
    with pytest.warns(ConvergenceWarning):
        stopped = example("E").update(control=Control(max_sweeps=1))
    assert "early: Warning: The fit did not converge" in repr(
        glmmvb.table(example("E"), stopped, names=["a", "early"])
    )


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ([], {}, "at least one fit"),
        (["E", "sleep"], {"exponentiate": True}, "Model 2's is identity"),
        (["E", "sleep"], {"names": ["one"]}, "one name for each of the 2"),
    ],
)
def test_mistakes_are_named(names, options, message):
    with pytest.raises(ArgumentError, match=message):
        glmmvb.table(*map(example, names), **options)
    with pytest.raises(ArgumentError, match=r"table\(\*fits\)"):
        glmmvb.table([example("E")])


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, **options: fit.posterior(**options),
        lambda fit, **options: fit.ranef_table(**options),
        lambda fit, **options: fit.hypothesis("Trt + Base", **options),
        lambda fit, **options: fit.emmeans("Trt", type="response", **options).contrasts,
        lambda fit, **options: fit.emtrends("Trt", "Base", **options).means,
        lambda fit, **options: fit.icc(**options),
        lambda fit, **options: fit.r2(**options),
        lambda fit, **options: fit.ranks(**options),
        lambda fit, **options: fit.standardized(**options),
        lambda fit, **options: fit.average_predictions(by="Trt", **options),
        lambda fit, **options: fit.average_effects("Trt", **options),
    ],
)
def test_the_median_comes_last_on_request_and_is_where_the_limits_meet(call):
    plain, found = call(example("E")), call(example("E"), median=True)
    assert list(found) == [*plain, "median"] and found[list(plain)].equals(plain)
    assert_allclose(found["median"], call(example("E"), level=1e-9)["lower"], atol=1e-6)


def test_a_table_and_a_funnel_say_what_is_counted():
    rows = data_of("E").assign(state=lambda own: np.where(own.y > 4, "Ill", "Well"))
    fit = quietly("state ~ Base + (1 | id)", rows, "binomial")
    assert "a success is Well" in str(glmmvb.table(fit))
    assert fit.plot("funnel").axes[0].get_xlabel() == "Expected: Well"
    zeros = example("E").update(ziformula="~ 1")
    assert "zi_ rows are odds ratios" in str(glmmvb.table(zeros, exponentiate=True))


def test_a_row_has_the_same_decimals_for_every_fit():
    fits = example("E"), example("E").update(data=data_of("E").iloc[:40], formula=". ~ . - Trt")
    for line in str(glmmvb.table(*fits)).splitlines()[2:6]:
        assert len({len(decimals) for decimals in re.findall(r"\d\.(\d+)", line)}) == 1
