"""Seeded data from a mixed model."""

import numpy as np
import pandas as pd

from oracles.likelihoods import LINKS, distribution

COVARIATES = ("x1", "x2", "x3", "x4")


def simulate(kind, clusters=20, rows=6, *, r=1, sd=0.6, trials=1, items=0, seed=0):
    """Clusters `g` of about `rows` rows, shuffled, with effects on the intercept and r - 1 COVARIATES.

    `w` is constant within a cluster. `items` adds a crossed factor `item`; `school` nests the clusters.
    `n` is the trials, and `misses` the failures.
    """
    rng = np.random.default_rng(seed)
    g = rng.permutation(
        np.repeat(np.arange(clusters), rng.integers(rows - rows // 2, rows + rows // 2 + 1, clusters))
    )
    frame = pd.DataFrame(rng.normal(0.2, 0.7, (len(g), 4)), columns=COVARIATES)
    frame = frame.assign(g=g, w=rng.normal(size=clusters)[g], school=g // 4, n=trials)
    Z = np.column_stack([np.ones(len(g)), frame[list(COVARIATES[: r - 1])]])
    effects = sd * (0.9 * rng.normal(size=(clusters, r)) + 0.44 * rng.normal(size=(clusters, 1)))
    eta = (-0.3 if kind in LINKS else 0.8) + 0.4 * frame.x1 - 0.2 * frame.w + np.sum(Z * effects[g], axis=1)
    if items:
        frame["item"] = rng.integers(items, size=len(g))
        eta += 0.5 * rng.normal(size=items)[frame.item]
    frame["y"] = distribution(kind, frame.n, eta.to_numpy(), 0.7 if kind == "gaussian" else 3).rvs(
        random_state=rng
    )
    return frame.assign(misses=frame.n - frame.y)


def response(kind):
    return "cbind(y, misses)" if kind in LINKS else "y"
