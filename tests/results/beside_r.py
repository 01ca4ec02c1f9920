"""Our marginal means set beside those of R's emmeans."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmvb import Fit, GlmmvbWarning


def at_estimates(fit, model):
    """The fit, with a normal posterior that has lme4's mean and covariance."""
    state, names = fit._state, list(model["fixef"])
    assert names == state.recipe.fixed_names
    posterior, p = state.posterior, len(names)
    noise = np.random.default_rng(0).normal(size=(2000, p))
    noise = np.linalg.qr(np.vstack([noise, -noise]))[0] * np.sqrt(4000)
    beta = list(model["fixef"].values()) + noise @ np.linalg.cholesky(model["vcov"]).T
    theta = np.tile(posterior.moments[0], (4000, 1))
    theta[:, :p] = np.linalg.solve(posterior.beta_map, beta.T).T
    normal = posterior.evenly_weighted(theta, posterior.parameters, normal=True)
    return Fit(replace(state, outcome=replace(state.outcome, posterior=normal)))


def pairs(cells, by):
    """The two rows of each contrast, in the order that both packages list them."""
    strata = cells[by] if by else np.zeros(len(cells))
    return [
        pair
        for _, rows in cells.groupby(strata, sort=False)
        for pair in itertools.combinations(rows.index, 2)
    ]


def beside_r(fit, question):
    """For the means and then the contrasts: our centre and limits, and R's with its standard error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some means are NaN", GlmmvbWarning)
        given = {key: value for key, value in question.items() if key not in ("means", "contrasts")}
        variable = given.pop("variable", None)
        found = fit.emmeans(**given) if variable is None else fit.emtrends(variable=variable, **given)
    means, contrasts = (
        shown.rename(columns={"median" if "median" in shown else "mean": "estimate"})[
            ["estimate", "lower", "upper"]
        ]
        for shown in found._shown()
    )
    wanted = [
        pd.DataFrame({key: np.array(question[part][key], float).ravel() for key in (*means, "se")})
        for part in ("means", "contrasts")
        if question[part]
    ]
    if len(wanted) == 1:
        return [(means.to_numpy(), wanted[0])]
    ours = means.index.to_frame(index=False).astype(str)
    theirs = pd.DataFrame(question["means"]["keys"]).astype(str)[ours.columns]
    row = pd.MultiIndex.from_frame(ours).get_indexer(pd.MultiIndex.from_frame(theirs))
    assert sorted(row) == list(range(len(ours)))
    by_pair = dict(zip(pairs(ours, question["by"]), contrasts.to_numpy(), strict=True))
    # Over several factors R lists the cells in another order, which turns some differences round.
    by_pair |= {(second, first): -values[[0, 2, 1]] for (first, second), values in by_pair.items()}
    turned = [by_pair[row[first], row[second]] for first, second in pairs(theirs, question["by"])]
    return (means.to_numpy()[row], wanted[0]), (np.array(turned), wanted[1])


def gaps(ours, theirs):
    """The largest gaps: the centre's in standard errors, and a limit's in its distance from the centre."""
    wanted = theirs[["estimate", "lower", "upper"]]
    units = wanted.sub(theirs["estimate"], axis=0).abs().assign(estimate=theirs["se"])
    differences = (ours - wanted).abs() / units
    assert (np.isnan(ours[:, 0]) == theirs["estimate"].isna()).all()
    return differences.max().fillna(0).to_numpy()
