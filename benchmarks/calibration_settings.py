"""The models that calibration draws from: a design, and a prior that does not depend on the data."""

from __future__ import annotations

from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.stats import invwishart

from benchmarks.responses import FAMILIES, draw_response
from glmmvb import Control, Fit, Prior, glmer_vb

COEFFICIENTS = ("(Intercept)", "x", "treated")
BETA_SD = 0.5
DISPERSION_MEAN = {"gaussian": 1.0, "negative_binomial": 0.5}
"""Of the exponential prior on sigma, or on 1 / sqrt(theta)."""
EFFECT = "effect"
"""The name under which the first cluster's random intercept is calibrated."""


@dataclass(frozen=True)
class Replicate:
    data: pd.DataFrame
    truth: pd.Series
    """The drawn parameters, under the names of `Fit.posterior`, and `EFFECT`."""


@dataclass(frozen=True)
class Setting:
    kind: str
    """A key of `FAMILIES`."""
    clusters: int
    rows: int
    """In each cluster."""
    trials: int = 1
    slopes: bool = False
    crossed: int = 0
    """The units of a second factor, which meets the clusters at random."""
    nested: bool = False
    """Whether each cluster lies within one of those instead."""
    tested: str = "g"
    """The factor whose conflicts are calibrated: the clusters, or the second one, "c"."""
    share: float = 1.0
    """Of the run's replicates. A costly setting takes fewer."""

    @property
    def name(self) -> str:
        kind = self.kind.replace("_", " ") + (f" ({self.trials} trials)" if self.trials > 1 else "")
        second = f" within {self.crossed}" if self.nested else f", crossed with {self.crossed}"
        extras = ", slopes" * self.slopes + second * bool(self.crossed)
        extras += f": the {self.crossed}" * (self.tested == "c")
        return f"{kind}, {self.clusters} x {self.rows}{extras}"

    @property
    def _terms(self) -> dict[str, tuple[str, ...]]:
        return {"g": COEFFICIENTS[: 1 + self.slopes]} | ({"c": COEFFICIENTS[:1]} if self.crossed else {})

    @property
    def prior(self) -> Prior:
        """Each variance is inverse gamma with shape 2 and scale 0.5: 95% of SDs lie from 0.3 to 1.44."""
        counts = FAMILIES[self.kind][1] == "log"
        return Prior(
            beta_mean=[1.0 if counts else 0.0, 0.0, 0.0],
            beta_variance=[BETA_SD**2] * len(COEFFICIENTS),
            autoscale=False,
            df={group: 3 + len(columns) for group, columns in self._terms.items()},
            scale=1.0,
            dispersion_scale=DISPERSION_MEAN.get(self.kind),
        )

    def _design(self, rng: np.random.Generator) -> pd.DataFrame:
        g = np.repeat(np.arange(self.clusters), self.rows)
        c = (g // 2 if self.nested else rng.permutation(len(g))) % max(self.crossed, 1)
        x = rng.standard_normal(len(g))
        return pd.DataFrame({"g": g, "c": c, "(Intercept)": 1.0, "x": x, "treated": g % 2})

    def draw(self, number: int, planted: float | None = None) -> Replicate:
        """Parameters from the prior, then data. `planted` sets the first tested unit's intercept, in SDs."""
        rng, prior = np.random.default_rng([crc32(self.name.encode()), number]), self.prior
        data, beta = self._design(rng), rng.normal(prior.beta_mean, BETA_SD)
        truth, eta = dict(zip(COEFFICIENTS, beta)), data[list(COEFFICIENTS)].to_numpy() @ beta
        for group, columns in self._terms.items():
            scale = prior.scale * np.eye(len(columns))
            covariance = np.atleast_2d(invwishart.rvs(prior.df[group], scale, random_state=rng))
            sd = np.sqrt(np.diag(covariance))
            effects = rng.multivariate_normal(0 * sd, covariance, data[group].max() + 1, method="cholesky")
            if group == self.tested:
                effects[0, 0] = truth[EFFECT] = effects[0, 0] if planted is None else planted * sd[0]
            eta += np.sum(effects[data[group]] * data[list(columns)].to_numpy(), axis=1)
            truth |= {f"sd_{column}|{group}": value for column, value in zip(columns, sd)}
            if len(columns) == 2:
                truth[f"cor_x.(Intercept)|{group}"] = covariance[0, 1] / sd.prod()
        dispersion = None
        if self.kind == "gaussian":
            dispersion = truth["sigma"] = rng.exponential(DISPERSION_MEAN[self.kind])
        elif self.kind == "negative_binomial":
            dispersion = truth["theta"] = rng.exponential(DISPERSION_MEAN[self.kind]) ** -2
        data["y"] = draw_response(rng, self.kind, eta, self.trials, dispersion)
        return Replicate(data, pd.Series(truth))

    def fit(self, data: pd.DataFrame, seed: int) -> Fit:
        family, link = FAMILIES[self.kind]
        response = f"cbind(y, {self.trials} - y)" if self.trials > 1 else "y"
        terms = ("(1 + x | g)" if self.slopes else "(1 | g)") + " + (1 | c)" * bool(self.crossed)
        control = Control(threads=1, seed=seed)
        formula = f"{response} ~ x + treated + {terms}"
        return glmer_vb(formula, data, family, link=link, prior=self.prior, control=control)


INTERVAL_SETTINGS = (
    *(Setting(kind, 10, 6) for kind in FAMILIES),
    Setting("gaussian", 600, 3),
    Setting("poisson", 600, 3),
    Setting("negative_binomial", 150, 3),
    Setting("logit", 600, 3, trials=5),
    Setting("gaussian", 10, 6, slopes=True),
    Setting("poisson", 20, 5, slopes=True),
    Setting("poisson", 15, 6, crossed=6),
    Setting("logit", 20, 8, crossed=8),
    Setting("logit", 320, 4, crossed=310, share=0.2),
)
# Each replicate gives a p-value for every tested unit.
CONFLICT_SETTINGS = (
    Setting("gaussian", 12, 5, share=0.25),
    Setting("poisson", 12, 5, share=0.25),
    Setting("logit", 12, 2, trials=100, share=0.25),
    Setting("gaussian", 72, 3, crossed=12, nested=True, tested="c", share=0.25),
    Setting("logit", 240, 3, crossed=12, nested=True, tested="c", share=0.2),
    Setting("logit", 16, 12, trials=4, crossed=12, share=0.2),
    Setting("logit", 16, 12, trials=4, crossed=12, tested="c", share=0.2),
)
