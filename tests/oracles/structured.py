"""Data with structured covariances, and Gaussian posteriors from the whole covariance matrix of y."""

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.responses import draw_relationships
from oracles.integration import summarize
from oracles.priors import log_dispersion_density, log_sd_density


def autoregression(times, sd, rho):
    return np.outer(*[np.ones(times) * sd] * 2) * rho ** np.abs(np.subtract.outer(*[np.arange(times)] * 2))


def respond(rng, family, eta):
    if family == "gaussian":
        return eta + rng.normal(0, 0.5, len(eta))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return 1 * (rng.logistic(size=len(eta)) < eta)


def series(family, units, times, *, sd=0.7, rho=0.6, missing=0.15, repeats=1, sites=4, seed=0):
    """y ~ x + ar1(0 + t | id), where each id misses some times. The ids lie within like sites."""
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal(
        np.zeros(times), autoregression(times, sd, rho), units, method="cholesky"
    )
    cells = np.repeat(np.flatnonzero(rng.random(units * times) >= missing), repeats)
    unit, time, x = *np.divmod(cells, times), rng.normal(size=len(cells))
    y = respond(rng, family, 0.5 + 0.4 * x + effects[unit, time])
    return pd.DataFrame({"y": y, "x": x, "id": unit, "t": pd.Categorical(time), "site": unit % sites})


def pedigree(units, founders, seed=0):
    A = draw_relationships(np.random.default_rng(seed), units, founders)
    labels = [f"a{unit:04}" for unit in range(units)]
    return pd.DataFrame(A, labels, labels)


def relatives(family, A, *, rows=2, unseen=0, sd=0.7, seed=0):
    """y ~ x + (1 | animal). The first animals are `unseen`, and the herds do not vary."""
    rng = np.random.default_rng(seed)
    effects = sd * np.linalg.cholesky(A.to_numpy() + 1e-9 * np.eye(len(A))) @ rng.normal(size=len(A))
    unit = np.repeat(np.arange(unseen, len(A)), rows)
    x = rng.normal(size=len(unit))
    y = respond(rng, family, 0.5 + 0.4 * x + effects[unit])
    return pd.DataFrame({"y": y, "x": x, "animal": A.index[unit], "own": unit, "herd": unit % 5})


def trial(patients, visits=4, seed=0):
    """Two arms, with SDs that grow, and dropout that depends on the last response."""
    rng, sds = np.random.default_rng(seed), np.linspace(4, 7, visits)
    cov = 0.75 * autoregression(visits, sds, 0.7) + 0.25 * np.outer(sds, sds)
    treated, base = np.arange(patients) % 2, rng.normal(50, 8, patients)
    y = rng.multivariate_normal(np.zeros(visits), cov, patients, method="cholesky") + 0.6 * base[:, None]
    y += np.arange(visits) * (0.5 - 1.2 * treated[:, None])
    leaves = rng.logistic(size=y.shape) < -2.2 + 0.1 * (y - 30)
    unit, visit = np.nonzero(np.cumsum(leaves, axis=1) - leaves == 0)
    arm = np.array(["placebo", "treated"])[treated[unit]]
    columns = {
        "id": unit,
        "visit": [f"v{each + 1}" for each in visit],
        "arm": arm,
        "base": base[unit].round(1),
    }
    return pd.DataFrame({"y": y[unit, visit].round(2), **columns})


def studies(count, tau=0.3, seed=0):
    rng = np.random.default_rng(seed)
    se, dose = rng.uniform(0.1, 0.5, count), rng.normal(size=count)
    y = rng.normal(-0.4 + rng.normal(0, tau, count), se)
    return pd.DataFrame({"y": y, "se": se, "dose": dose, "study": [f"s{each:02}" for each in range(count)]})


class Dense:
    """The posterior of a Gaussian model under the default prior, on a grid over its variance parameters.

    `cov(*values)` is the covariance of the rows of `design` given beta, for values in the order of
    `rough`, an estimate table that only places the grids. Rows that are not `seen` are left to predict.
    """

    def __init__(self, design, priors, cov, rough, seen, points=21):
        p, self.X, self.y, self.seen = design.X.shape[1], np.array(design.X), np.array(design.y), seen
        self._rough, self._priors, self._axes, self._backs, log_prior = rough, priors, [], [], 0
        for name, row in rough.iloc[p:].iterrows():
            forth, back = (np.arctanh, np.tanh) if name.startswith("rho") else (np.log, np.exp)
            low, high = forth(row[["lower", "upper"]].to_numpy(float))
            axis = np.linspace(2.3 * low - 1.3 * high, 2.1 * high - 1.1 * low, points)
            if name.startswith("rho"):
                own = np.log((1 - np.tanh(axis) ** 2) / 2)
            elif name == "sigma":
                own = log_dispersion_density(priors, "gaussian", axis)
            else:
                own = log_sd_density(priors, "half-t")(axis)
            log_prior = np.add.outer(log_prior, own + np.log(axis[1] - axis[0]))
            self._axes, self._backs = [*self._axes, axis], [*self._backs, back]
        grids = np.meshgrid(*(back(axis) for back, axis in zip(self._backs, self._axes)), indexing="ij")
        self._shape, self._log_prior = log_prior.shape, log_prior.ravel()
        self._V = np.array([cov(*values) for values in zip(*map(np.ravel, grids))])
        self._V += self.X @ priors.beta_cov @ self.X.T
        self._gap = self.y - self.X @ priors.beta_mean

    def _given(self, rows, cross):
        """Those rows' log evidence, the mass, and what they explain of `cross` (grid, rows, k)."""
        roots = np.linalg.cholesky(self._V[:, rows][:, :, rows])
        right = np.concatenate([np.tile(self._gap[rows, None], (len(roots), 1, 1)), cross], axis=2)
        white = np.linalg.solve(roots, right)
        joint = stats.norm.logpdf(white[..., 0]).sum(axis=1) - np.log(np.einsum("gii->gi", roots)).sum(axis=1)
        joint += self._log_prior
        means = np.einsum("gn,gnk->gk", white[..., 0], white[..., 1:])
        return special.logsumexp(joint), special.softmax(joint), means, np.sum(white[..., 1:] ** 2, axis=1)

    def evidence(self, rows):
        return self._given(rows, self._V[:, rows, :0])[0]

    @staticmethod
    def _mixtures(mass, means, variances):
        for mean, sd in zip(means.T, np.sqrt(variances.T)):
            axis = mass @ mean + np.sqrt(mass @ sd**2 + np.cov(mean, aweights=mass)) * np.linspace(
                -10, 10, 81
            )
            density = stats.norm.pdf(axis[:, None], mean, sd) @ mass
            yield summarize(axis, density / density.sum(), np.array)

    def table(self):
        cross = np.tile(self.X[self.seen] @ self._priors.beta_cov, (len(self._V), 1, 1))
        _, mass, means, explained = self._given(self.seen, cross)
        rows = [
            *self._mixtures(
                mass, self._priors.beta_mean + means, self._priors.beta_cov.diagonal() - explained
            )
        ]
        for at, (axis, back) in enumerate(zip(self._axes, self._backs)):
            margin = np.moveaxis(mass.reshape(self._shape), at, 0).reshape(len(axis), -1).sum(axis=1)
            rows.append(summarize(axis, margin, back))
        return pd.DataFrame(rows, self._rough.index)

    def predictions(self):
        """Of the responses that are not seen."""
        _, mass, means, explained = self._given(self.seen, self._V[:, self.seen][:, :, ~self.seen])
        variances = np.einsum("gii->gi", self._V)[:, ~self.seen] - explained
        return pd.DataFrame(self._mixtures(mass, (self.y - self._gap)[~self.seen] + means, variances))
