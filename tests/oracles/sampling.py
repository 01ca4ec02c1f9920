"""A Metropolis-within-Gibbs sampler for a model whose fixed and random columns are the same."""

import numpy as np
import pandas as pd
from scipy import stats

from oracles.likelihoods import log_likelihood, slopes
from oracles.priors import default_priors
from oracles.variational import design_rows


def _sites(rows):
    """Each cluster's log-likelihood as a quadratic t'a - a'H a / 2, about its mode under a weak prior."""
    r = rows.Z.shape[1]
    a = np.zeros((rows.cluster.max() + 1, r))
    for _ in range(60):
        g, f = slopes(rows.kind, rows.y, rows.size, np.sum(rows.Z * a[rows.cluster], axis=1))
        H, score = rows.products(f, rows.Z), rows.sums(rows.Z * g[:, None])
        a += np.clip(np.linalg.solve(H + 2 * np.eye(r), (score - 2 * a)[..., None])[..., 0], -0.3, 0.3)
    return H, score + np.einsum("nab,nb->na", H, a)


def _times(matrices, vectors):
    return np.einsum("...ab,...b->...a", matrices, vectors)


def gibbs(design, kind, chains=12, sweeps=700):
    """The estimate table, in the order of `Fit.posterior`, and the means' Monte Carlo errors in SDs."""
    rows, priors, rng = design_rows(design, kind), default_priors(design, kind), np.random.default_rng(0)
    (H, t), prior_precision = _sites(rows), np.linalg.inv(priors.beta_cov)
    n, r = t.shape
    members = np.eye(n)[rows.cluster]
    columns = (members[:, :, None] * rows.Z[:, None, :]).reshape(-1, n * r).T

    def rest(a):
        """The log-likelihood less the quadratic that proposes."""
        exact = log_likelihood(kind, rows.y, rows.size, a.reshape(chains, -1) @ columns) @ members
        return exact - np.sum(a * (t - _times(H, a) / 2), axis=-1)

    a, beta, Lambda = np.zeros((chains, n, r)), np.zeros((chains, r)), np.tile(np.eye(r), (chains, 1, 1))
    held, kept, (below, above) = np.full((chains, n), -np.inf), [], np.tril_indices(r, -1)
    for _ in range(sweeps):
        root = np.linalg.inv(np.linalg.cholesky(H + Lambda[:, None]))
        pull = _times(root, t + _times(Lambda, beta)[:, None])
        proposal = _times(root.swapaxes(-1, -2), pull + rng.normal(size=a.shape))
        offered = rest(proposal)
        taken = np.log(rng.random(held.shape)) < offered - held
        a[taken], held[taken] = proposal[taken], offered[taken]

        cov = np.linalg.inv(n * Lambda + prior_precision)
        beta = _times(cov, _times(Lambda, a.sum(axis=1))) + _times(
            np.linalg.cholesky(cov), rng.normal(size=beta.shape)
        )
        u = a - beta[:, None]
        half = np.linalg.cholesky(np.linalg.inv(priors.scales[0] + u.swapaxes(1, 2) @ u))
        Lambda = half @ stats.wishart.rvs(priors.df[0] + n, np.eye(r), chains, rng) @ half.swapaxes(1, 2)
        D = np.linalg.inv(Lambda)
        sd = np.sqrt(np.einsum("caa->ca", D))
        kept.append(np.hstack([beta, sd, D[:, below, above] / sd[:, below] / sd[:, above]]))

    kept = np.array(kept[sweeps // 10 :])
    draws = kept.reshape(-1, kept.shape[-1])
    names = design.terms[0].columns
    group = design.terms[0].group
    index = [
        *names,
        *(f"sd_{name}|{group}" for name in names),
        *(f"cor_{names[i]}.{names[j]}|{group}" for i, j in zip(below, above)),
    ]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    table = pd.DataFrame(
        {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}, index
    )
    return table, kept.mean(axis=0).std(axis=0, ddof=1) / np.sqrt(chains) / draws.std(axis=0)
