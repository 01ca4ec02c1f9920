"""The models that calibration draws from: a design, and a prior that does not depend on the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.stats import invwishart

from benchmarks.calibration_further import DISPERSION_MEAN, draw_further, is_faithful
from benchmarks.responses import CLASSICAL, DISPERSIONS, FAMILIES, draw_response
from glmmvb import Control, Fit, Prior, glmer_vb

COEFFICIENTS = ("(Intercept)", "x", "treated")
BETA_SD = 0.5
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
    zeros: bool = False
    """Whether it has `ziformula="~ x"`: zero inflation, or a hurdle for a kind with no zeros of its own."""
    varying: bool = False
    """Whether it has `dispformula="~ x"`."""
    share: float = 1.0
    """Of the run's replicates. A costly setting takes fewer."""

    @property
    def name(self) -> str:
        kind = self.kind.replace("_", " ") + (f" ({self.trials} trials)" if self.trials > 1 else "")
        kind += " + zi" * self.zeros + " + disp" * self.varying
        second = f" within {self.crossed}" if self.nested else f", crossed with {self.crossed}"
        extras = ", slopes" * self.slopes + second * bool(self.crossed)
        extras += f": the {self.crossed}" * (self.tested == "c")
        return f"{kind}, {self.clusters} x {self.rows}{extras}"

    @property
    def _coefficients(self) -> list[str]:
        """Thresholds take the intercept's place."""
        return list(COEFFICIENTS[self.kind.startswith("ordinal") :])

    @property
    def _terms(self) -> dict[str, tuple[str, ...]]:
        return {"g": COEFFICIENTS[: 1 + self.slopes]} | ({"c": COEFFICIENTS[:1]} if self.crossed else {})

    @property
    def prior(self) -> Prior:
        """Each variance is inverse gamma with shape 2 and scale 0.5: 95% of SDs lie from 0.3 to 1.44."""
        means = {"(Intercept)": 1.0} if FAMILIES[self.kind][1] == "log" else {}
        return Prior(
            beta_mean=[means.get(name, 0.0) for name in self._coefficients],
            beta_variance=[BETA_SD**2] * len(self._coefficients),
            autoscale=False,
            covariance="kass-natarajan",
            df={group: 3 + len(columns) for group, columns in self._terms.items()},
            scale=1.0,
            dispersion_scale=DISPERSION_MEAN[DISPERSIONS[self.kind]] if self.kind in DISPERSIONS else None,
        )

    def _design(self, rng: np.random.Generator) -> pd.DataFrame:
        g = np.repeat(np.arange(self.clusters), self.rows)
        c = (g // 2 if self.nested else rng.permutation(len(g))) % max(self.crossed, 1)
        x = rng.standard_normal(len(g))
        return pd.DataFrame({"g": g, "c": c, "(Intercept)": 1.0, "x": x, "treated": g % 2})

    def draw(self, number: int, planted: float | None = None) -> Replicate:
        """Parameters from the prior, then data. `planted` sets the first tested unit's intercept, in SDs."""
        rng = np.random.default_rng([crc32(self.name.encode()), number])
        while True:
            replicate = self._draw(rng, planted)
            if is_faithful(self.kind, replicate.data["y"].to_numpy(), replicate.data["g"].to_numpy()):
                return replicate

    def _draw(self, rng: np.random.Generator, planted: float | None) -> Replicate:
        prior = self.prior
        data, beta = self._design(rng), rng.normal(prior.beta_mean, BETA_SD)
        truth, eta = dict(zip(self._coefficients, beta)), data[self._coefficients].to_numpy() @ beta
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
        x = data["x"].to_numpy()
        further, arguments = draw_further(rng, self.kind, x, zeros=self.zeros, varying=self.varying)
        data["y"] = draw_response(rng, self.kind, np.asarray(eta), self.trials, **arguments)
        return Replicate(data, pd.Series(truth | further))

    def fit(self, data: pd.DataFrame, seed: int) -> Fit:
        family, link = FAMILIES[self.kind]
        response = f"cbind(y, {self.trials} - y)" if self.trials > 1 else "y"
        terms = ("(1 + x | g)" if self.slopes else "(1 | g)") + " + (1 | c)" * bool(self.crossed)
        return glmer_vb(
            f"{response} ~ x + treated + {terms}",
            data,
            family,
            link=link,
            ziformula="~ x" if self.zeros else None,
            dispformula="~ x" if self.varying else None,
            prior=self.prior,
            control=Control(threads=1, seed=seed),
        )


def _beyond_lme4(clusters: int, rows: int, share: float = 1.0) -> list[Setting]:
    """Each family that lme4 lacks, then zero inflation, a hurdle and a dispersion that varies."""
    setting = partial(Setting, clusters=clusters, rows=rows, share=share)
    kinds = [kind for kind in FAMILIES if kind not in CLASSICAL]
    return [
        *(setting(kind, trials=10 if kind == "beta_binomial" else 1) for kind in kinds),
        setting("poisson", zeros=True),
        setting("truncated_poisson", zeros=True),
        setting("gaussian", varying=True),
    ]


INTERVAL_SETTINGS = (
    *(Setting(kind, 10, 6) for kind in CLASSICAL),
    Setting("gaussian", 600, 3),
    Setting("poisson", 600, 3),
    Setting("negative_binomial", 150, 3),
    Setting("logit", 600, 3, trials=5),
    Setting("gaussian", 10, 6, slopes=True),
    Setting("poisson", 20, 5, slopes=True),
    Setting("poisson", 15, 6, crossed=6),
    Setting("logit", 20, 8, crossed=8),
    Setting("logit", 320, 4, crossed=310, share=0.2),
    *_beyond_lme4(10, 6),
    Setting("gamma", 10, 6, zeros=True),
    Setting("negative_binomial", 10, 6, zeros=True, varying=True),
    # These rows are not log-concave, so a cluster's effect can have two modes.
    Setting("poisson", 300, 3, zeros=True),
    Setting("student_t", 600, 3),
    Setting("beta", 15, 6, crossed=6, share=0.2),
    Setting("negative_binomial_1", 24, 4, crossed=6, nested=True, share=0.2),
    Setting("poisson", 15, 6, crossed=6, zeros=True, share=0.2),
    Setting("ordinal_logit", 600, 3),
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
    *_beyond_lme4(12, 5, share=0.25),
)
