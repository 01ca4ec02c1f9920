"""The lower bounds and conflict p-values that Tan and Nott (2014) published."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

from glmmvb import Control, Prior, glmer_vb

MODELS = ("bristol", "epilepsy_1", "epilepsy_2", "madras", "polypharmacy", "skin_cancer")
PRIOR = Prior(autoscale=False)


@pytest.fixture(scope="module")
def model(load, reference):
    """`model(name)` gives the formula, data and family. Bristol has one row for each operation."""

    @cache
    def arguments(name):
        about = reference(name)
        data = load(about["data"])
        if name != "bristol":
            return about["formula"], data, about["family"]
        died = np.concatenate([np.arange(row.operations) < row.deaths for row in data.itertuples()])
        operations = pd.DataFrame(
            {"died": died, "hospital": np.repeat(data.hospital.to_numpy(), data.operations)}
        )
        return "died ~ 1 + (1 | hospital)", operations, "bernoulli"

    return arguments


def as_in_the_paper(arguments, parametrization):
    control = Control(parametrization=parametrization, init="pql", retune=False)
    return glmer_vb(*arguments, prior=PRIOR, method="ncvmp", control=control)


@pytest.fixture(scope="module")
def fit(model):
    return cache(lambda name, parametrization: as_in_the_paper(model(name), parametrization))


@pytest.fixture(scope="module")
def paper(reference):
    return reference("paper")


def published(paper, name):
    (table,) = (table for table in paper["conflict"] if table["model"] == name)
    return table


@pytest.mark.parametrize("parametrization", ["noncentered", "centered", "partial"])
@pytest.mark.parametrize("name", MODELS)
def test_lower_bounds(fit, paper, name, parametrization):
    wanted, tolerance = paper["lower_bound"][name][parametrization], paper["tolerance"][parametrization]
    assert fit(name, parametrization).lower_bound == pytest.approx(wanted, abs=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_the_joint_bound_is_at_least_the_partial_one(fit, model, name):
    retuned = glmer_vb(*model(name), prior=PRIOR, control=Control(refine=False))
    assert min(fit(name, "joint").lower_bound, retuned.lower_bound) >= fit(name, "partial").lower_bound - 0.05


@pytest.mark.parametrize("name", MODELS[:4])
def test_message_p_values(fit, paper, name):
    table = published(paper, name)
    found = fit(name, "partial").conflict(table["alternative"], "message")
    assert_allclose(found.p.loc[table["units"]], table["message"], atol=paper["tolerance"]["message"], rtol=0)


@pytest.mark.parametrize("name", MODELS[:4])
def test_cross_validatory_p_values(model, paper, name):
    table = published(paper, name)
    found = glmer_vb(*model(name), prior=PRIOR).conflict(table["alternative"], "cv", units=table["units"])
    assert_allclose(found.p.loc[table["units"]], table["cv"], atol=paper["tolerance"]["cv"], rtol=0)


def test_counting_bristols_operations_adds_only_the_binomial_coefficients(fit, load, reference):
    data = load("bristol")
    counted = as_in_the_paper((reference("bristol")["formula"], data, "binomial"), "partial")
    ways = (
        gammaln(data.operations + 1) - gammaln(data.deaths + 1) - gammaln(data.operations - data.deaths + 1)
    )
    assert counted.lower_bound - ways.sum() == pytest.approx(fit("bristol", "partial").lower_bound, abs=0.01)
