"""Contrasts by name against R's definitions, and the contrast objects of formulaic and patsy."""

import pickle
import subprocess
import sys
from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic.transforms import ContrastsRegistry as contr
from numpy.testing import assert_allclose, assert_array_equal

import glmmvb
from glmmvb.errors import ArgumentError
from glmmvb.formula.functions.contrasts import contrast_matrix

CUSTOM = [[1, 0], [0, 2], [-1, -2]]


@pytest.mark.parametrize("size", [2, 3, 12])
@pytest.mark.parametrize("kind", ["Sum", "Helmert", "Poly"])
def test_named_contrasts_are_patsys(kind, size):
    expected = getattr(patsy, kind)().code_without_intercept(list(range(size))).matrix
    assert_allclose(contrast_matrix(kind.lower(), size), expected, atol=1e-12)


@pytest.mark.parametrize(("size", "error"), [(20, 1e-10), (21, 1e-10), (40, 1e-4), (95, 1e-4)])
def test_polynomials_to_degree_forty_are_those_of_exact_arithmetic(size, error):
    x = np.array([Fraction(j) for j in range(size)])
    columns = [x**0]
    for _ in range(min(size - 1, 40)):
        raised = x * columns[-1]
        columns.append(raised - sum(column * (raised @ column / (column @ column)) for column in columns))
    exact = np.array(columns[1:], dtype=float).T
    found = contrast_matrix("poly", size)[:, :40]
    assert_allclose(found, exact / np.linalg.norm(exact, axis=0), atol=error)


@pytest.mark.parametrize(
    "contrast",
    [
        *(patsy.Sum, patsy.Helmert, patsy.Poly, patsy.Diff, patsy.Treatment),
        *(patsy.Sum("low"), patsy.Poly([1, 2, 5]), patsy.Treatment("mid"), patsy.Treatment(-1)),
        patsy.ContrastMatrix(CUSTOM, ["[a]", "[b]"]),
    ],
)
def test_patsys_objects_give_patsys_design(contrast, frame, build):
    design = build("y ~ f + (1 | g)", frame, contrasts={"f": contrast})
    expected = patsy.dmatrix("C(f, contrast)", {"f": list(frame.f), "contrast": contrast})
    assert_allclose(design.X, expected)
    names = [name.replace("C(f, contrast)", "f") for name in expected.design_info.column_names]
    assert design.fixed_names[1:] == names[1:]


@pytest.mark.parametrize(
    "contrast",
    [
        *(contr.sum, contr.helmert, contr.poly, contr.diff, contr.treatment, contr.SAS),
        *(contr.treatment("low"), contr.helmert(reverse=False, scale=True), contr.poly([1, 2, 5])),
        contr.custom(CUSTOM, names=["a", "b"]),
    ],
)
def test_formulaics_objects_give_formulaics_design(contrast, frame, build):
    design = build("y ~ f + (1 | g)", frame, contrasts={"f": contrast})
    expected = formulaic.model_matrix("C(f, contrast)", frame[["f"]], context={"contrast": contrast})
    assert_allclose(design.X, expected)
    assert design.fixed_names[1:] == [name.replace("C(f, contrast)", "f") for name in expected.columns[1:]]


@pytest.mark.parametrize("contrast", [patsy.Treatment(5), contr.treatment(5)])
def test_a_reference_may_be_a_number(contrast, frame, build):
    design = build("y ~ factor(k) + (1 | g)", frame, contrasts={"k": contrast})
    assert design.fixed_names[1:] == ["factor(k)[T.2]", "factor(k)[T.10]"]
    assert_array_equal(design.X[:, 1:], np.column_stack([frame.k == 2, frame.k == 10]))


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        (patsy.Treatment("none"), "f cannot code its levels .*'none' not found"),
        (contr.treatment("none"), "f cannot code its levels .*'none'"),
        (patsy.Poly([1, 2]), "f cannot code its levels .*scores"),
        (contr.custom, "f cannot code its levels"),
        (contr.custom([[1], [2]]), "f cannot code its levels"),
        (patsy.ContrastMatrix(np.eye(2), ["a", "b"]), "a row for each of its 3 levels"),
    ],
)
def test_an_object_that_does_not_suit_the_factor(contrast, message, frame, build):
    with pytest.raises(ArgumentError, match=message):
        build("y ~ f + (1 | g)", frame, contrasts={"f": contrast})


@pytest.mark.parametrize(
    "contrasts", [{"f": patsy.Sum("low"), "k": contr.diff}, {"f": contr.SAS(), "k": "sum"}]
)
def test_a_fit_with_objects_is_saved_pickled_and_updated(contrasts, frame, tmp_path):
    fit = glmmvb.glmer_vb("y ~ f + factor(k) + (1 | g)", frame, "poisson", contrasts=contrasts)
    fit.save(tmp_path / "fit", data=True)
    expected = fit.update(". ~ . + f:factor(k)").posterior()
    for copy in (glmmvb.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):  # noqa: S301
        assert_allclose(copy.predict(frame), fit.predict(frame))
        pd.testing.assert_frame_equal(copy.update(". ~ . + f:factor(k)").posterior(), expected, atol=0.01)


def test_treatment_coding_imports_neither_formulaic_nor_tabulate():
    script = (
        "import sys, glmmvb; data = glmmvb.datasets.load('epilepsy'); "
        "glmmvb.build_design('y ~ factor(Trt) + (1 | id)', data, 'poisson'); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"formulaic", "patsy", "tabulate"} & set(run.stdout.split())
