"""Cross-validation by reweighting, against really leaving each unit out: part of `make accuracy`.

A Gaussian response has that in closed form, given its three SDs, which are integrated on a grid. A binary one
is refitted by Markov chains without each unit, and the unit's own integrals are sums over plain grids.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate, linalg, special, stats

from benchmarks.hard import route
from benchmarks.tables import markdown
from glmmvb import Control, Fit, compare, glmer_vb
from glmmvb._arrays import Floats

FORMULA = "y ~ x + (1 | a) + (1 | b)"


@dataclass(frozen=True)
class Study:
    """Factor a has fewer units than b. Each unit of b lies within one of a, or else meets some at random."""

    family: str
    nested: bool
    units: tuple[int, int]
    rows: int
    """Of each unit of b."""
    sds: tuple[float, float]

    @property
    def name(self) -> str:
        a, b = self.units
        return f"{self.family}, {b} x {self.rows} {'within' if self.nested else 'crossed with'} {a}"

    def draw(self, seed: int = 0) -> pd.DataFrame:
        rng, (first, second) = np.random.default_rng(seed), self.units
        b = np.repeat(np.arange(second), self.rows)
        a = b % first if self.nested else rng.permutation(len(b)) % first
        x = rng.standard_normal(len(b))
        eta = 0.5 * x + rng.normal(0, self.sds[0], first)[a] + rng.normal(0, self.sds[1], second)[b]
        y = rng.normal(eta) if self.family == "gaussian" else rng.binomial(1, special.expit(eta - 0.7))
        return pd.DataFrame({"y": y, "x": x, "a": a, "b": b})


STUDIES = (
    Study("gaussian", True, (10, 30), 3, (1.0, 3.0)),
    Study("gaussian", True, (12, 48), 4, (1.0, 0.6)),
    Study("gaussian", False, (12, 24), 6, (0.8, 0.8)),
    Study("gaussian", True, (120, 360), 3, (0.8, 0.8)),
    Study("gaussian", False, (110, 220), 8, (0.6, 0.8)),
    Study("binomial", True, (12, 240), 3, (0.7, 1.2)),
    Study("binomial", False, (12, 30), 16, (0.7, 0.8)),
)


def _sd_grid(fit: Fit, points: int) -> Iterator[tuple[Floats, float]]:
    """The SDs of a, b and the residual, and the log of the volume that each point stands for."""
    axes = []
    for sds in fit.draws(2000).iloc[:, -3:].to_numpy().T:
        scale = np.median(sds) / 2
        bent = np.arcsinh(sds / scale)
        edges = np.linspace(max(bent.mean() - 6.5 * bent.std(), 0), bent.mean() + 7 * bent.std(), points + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        axes.append(list(zip(scale * np.sinh(middles), np.log(np.cosh(middles)))))
    for point in itertools.product(*axes):
        yield np.array([sd for sd, _ in point]), sum(volume for _, volume in point)


def closed_form(data: pd.DataFrame, fit: Fit, points: int = 13) -> dict[str, pd.DataFrame]:
    """By factor, each unit's `p` and `elpd` under the default prior. `fit` only places the grid."""
    y, unit, n = (data["y"] - data["y"].mean()).to_numpy(), data["y"].std(), len(data)
    X = np.linalg.qr(np.column_stack([np.ones(n), data["x"]]))[0] * np.sqrt(n)
    columns = np.hstack([X, *(np.eye(data[name].max() + 1)[data[name]] for name in "ab")])
    counts, products = [2, *(data[name].nunique() for name in "ab")], columns.T @ columns
    members = {name: np.array(list(data.groupby(name).indices.values())) for name in "ab"}
    totals: dict[str, list[Floats]] = {"a": [], "b": []}
    joints = []
    for (*sds, sigma), volume in _sd_grid(fit, points):
        scales = np.repeat([np.sqrt(1000) * unit, *sds], counts) / sigma
        root = linalg.cholesky(products * scales * scales[:, None] + np.eye(len(scales)), lower=True)
        half = linalg.solve_triangular(root, (columns * scales).T, lower=True).T
        pull = (y - half @ (y @ half)) / sigma**2
        prior = stats.t.logpdf(sds, 2, scale=2.5 * unit).sum() - sigma / unit + volume
        joints.append(prior - 0.5 * y @ pull - np.log(root.diagonal()).sum() - n * np.log(sigma))
        for name, rows in members.items():
            # Given the other rows, a unit's have this precision. Times their residuals it is `pull`.
            precision = (np.eye(rows.shape[1]) - half[rows] @ half[rows].swapaxes(1, 2)) / sigma**2
            cov = np.linalg.inv(precision)
            residuals = np.einsum("nab,nb->na", cov, pull[rows])
            density = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + np.sum(residuals * pull[rows], axis=1))
            # With nested units of one size, the rows' estimate of the effect is their mean residual.
            above = special.ndtr(residuals.sum(axis=1) / np.sqrt(cov.sum(axis=(1, 2))))
            totals[name].append(np.array([joints[-1] - density, above]))
    tables = {}
    for name, each in totals.items():
        without, above = np.swapaxes(each, 0, 1)
        tail = np.sum(special.softmax(without, axis=0) * above, axis=0)
        elpd = special.logsumexp(joints) - special.logsumexp(without, axis=0)
        tables[name] = pd.DataFrame({"p": 2 * np.minimum(tail, 1 - tail), "elpd": elpd})
    return tables


_EFFECTS = 1.5 * np.sinh(np.linspace(-3, 3, 29))


def _along(y: Floats, eta: Floats, sd: float) -> tuple[Floats, Floats]:
    """The log-likelihood and Fisher's information at `_EFFECTS`, for (nested units, rows) of that SD."""
    outcomes = np.array(list(itertools.product((0, 1), repeat=y.shape[1])))
    nodes, weights = np.polynomial.hermite_e.hermegauss(11 if sd else 1)
    at = eta[None, :, None, :] + _EFFECTS[:, None, None, None] + (sd * nodes)[:, None]
    logs = special.log_expit(at) @ outcomes.T + special.log_expit(-at) @ (1 - outcomes.T)
    masses = np.exp(logs) * (weights / weights.sum())[:, None]
    chances, scores = masses.sum(axis=2), outcomes.sum(axis=1) - special.expit(at).sum(axis=3)[..., None]
    information = np.sum(np.sum(masses * scores, axis=2) ** 2 / chances, axis=(1, 2))
    seen = y @ 2 ** np.arange(y.shape[1])[::-1]
    return np.log(chances[:, np.arange(len(y)), seen]).sum(axis=1), information


def _refitted(data: pd.DataFrame, name: str, code: int, nested: bool, draws: int) -> tuple[float, float]:
    own, other = data[data[name] == code], "b" if name == "a" else "a"
    control = Control(effective_draws=3 * draws, seed=code, threads=1)
    fit = glmer_vb(FORMULA, data[data[name] != code], "binomial", method="mcmc", control=control)
    table = fit.draws(draws, effects=True)
    etas = table["(Intercept)"].to_numpy()[:, None] + np.outer(table["x"], own["x"])
    inner = nested and name == "a"
    if not inner:
        etas += table[[f"(Intercept)|{other}[{level}]" for level in own[other]]].to_numpy()
    shape = (own["b"].nunique() if inner else len(own), -1)
    tails, densities, fine = [], [], np.linspace(-15, 15, 1501)
    for eta, sd, inner_sd in zip(
        etas, table[f"sd_(Intercept)|{name}"], table[f"sd_(Intercept)|{other}"] * inner
    ):
        values, information = _along(own["y"].to_numpy().reshape(shape), eta.reshape(shape), inner_sd)
        values, jeffreys = interpolate.CubicSpline(_EFFECTS, np.array([values, np.log(information) / 2]).T)(
            fine
        ).T
        tails.append(special.softmax(values + jeffreys) @ special.ndtr(fine / sd))
        densities.append(np.exp(values) @ np.diff(special.ndtr(np.append(fine - 0.01, np.inf) / sd)))
    tail = float(np.mean(tails))
    return 2 * min(tail, 1 - tail), float(np.log(np.mean(densities)))


def by_refits(data: pd.DataFrame, name: str, codes: range, nested: bool, draws: int) -> pd.DataFrame:
    found = [_refitted(data, name, code, nested, draws) for code in codes]
    return pd.DataFrame(found, codes, ["p", "elpd"])


def ours(fit: Fit, name: str) -> pd.DataFrame:
    checks = fit._state.outcome.checks
    assert checks is not None
    table = fit.conflict(method="cv", group=name).assign(elpd=checks.leave_one_out(fit._state.factor(name)))
    assert np.isclose(table["elpd"].sum(), compare(fit, group=name)["elpd"].iloc[0])
    return table[["p", "elpd"]]


def _lines(study: Study) -> Iterator[list[str]]:
    data = study.draw()
    fit = glmer_vb(FORMULA, data, study.family)
    if study.family == "gaussian":
        exact = closed_form(data, fit, 13 if len(data) < 500 else 10)
    else:
        codes = {name: range(min(count, 12)) for name, count in zip("ab", study.units)}
        exact = {name: by_refits(data, name, own, study.nested, 2000) for name, own in codes.items()}
    for name, wanted in exact.items():
        gaps = ours(fit, name).loc[wanted.index] - wanted
        figures = f"{gaps['p'].abs().max():.3f}", f"{gaps['elpd'].sum():+.2f}"
        yield [study.name, route(fit), str(len(wanted)), *figures]


def main() -> None:
    header = ["model", "route", "units left out", "largest error in p", "error in total elpd"]
    print(markdown(header, [line for study in STUDIES for line in _lines(study)]))


if __name__ == "__main__":
    main()
