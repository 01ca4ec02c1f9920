"""Tan and Nott's updates and lower bound in dense NumPy, a cluster at a time.

The cluster's effects are u_i - A_i (gamma - E gamma) plus N(0, K_i), and gamma has the columns X.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import multigammaln

from oracles.likelihoods import expectations
from oracles.priors import sizes


@dataclass
class Rows:
    kind: str
    y: np.ndarray
    size: np.ndarray
    offset: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    cluster: np.ndarray

    def sums(self, values):
        totals = np.zeros((self.cluster.max() + 1, *values.shape[1:]))
        np.add.at(totals, self.cluster, values)
        return totals

    def products(self, f, columns):
        """Each cluster's Z'F columns."""
        return self.sums(np.einsum("j,ja,jb->jab", f, self.Z, columns))

    def residual(self, A):
        return self.X - np.einsum("ja,jap->jp", self.Z, A[self.cluster])


@dataclass
class Q:
    mean: np.ndarray
    cov: np.ndarray
    Lambda: np.ndarray
    u: np.ndarray
    K: np.ndarray
    A: np.ndarray
    dispersion: float = 1.0


def row_terms(rows, q):
    """Each row's expected log-likelihood, g and f."""
    V, Z = rows.residual(q.A), rows.Z
    mean = rows.offset + rows.X @ q.mean + np.sum(Z * q.u[rows.cluster], axis=1)
    variance = np.sum(V @ q.cov * V, axis=1) + np.einsum("ja,jab,jb->j", Z, q.K[rows.cluster], Z)
    return expectations(rows.kind, rows.y, rows.size, mean, variance, q.dispersion)


def local_update(rows, q):
    _, g, f = row_terms(rows, q)
    K = np.linalg.inv(rows.products(f, rows.Z) + q.Lambda)
    return replace(
        q, K=K, u=q.u + np.einsum("nab,nb->na", K, rows.sums(rows.Z * g[:, None]) - q.u @ q.Lambda)
    )


def tuning(rows, f, Lambda, parametrization, centering=None):
    site = rows.products(f, rows.Z)
    if parametrization == "joint":
        return np.linalg.solve(site + Lambda, rows.products(f, rows.X))
    if parametrization == "partial":
        return np.linalg.solve(site + Lambda, site @ centering)
    return centering * (parametrization == "centered")


def global_sums(rows, q, g, f):
    """The clusters' part of the gradient and the precision of gamma."""
    V = rows.residual(q.A)
    gradient = g @ V + np.einsum("nap,ab,nb->p", q.A, q.Lambda, q.u)
    return gradient, V.T * f @ V + np.einsum("nap,ab,nbq->pq", q.A, q.Lambda, q.A)


def second_moment(q):
    return q.u.T @ q.u + q.K.sum(axis=0) + np.einsum("nap,pq,nbq->ab", q.A, q.cov, q.A)


def cluster_share(rows, q):
    """The terms of the bound that hold the clusters' parameters."""
    entropy = (np.linalg.slogdet(q.K)[1].sum() + q.u.size) / 2
    return row_terms(rows, q)[0].sum() + entropy - np.vdot(q.Lambda, second_moment(q)) / 2


def normal_share(mean, cov, prior_mean, prior_cov):
    """Minus the Kullback-Leibler divergence from the prior."""
    gap, ratio = mean - prior_mean, np.linalg.solve(prior_cov, cov)
    return (
        np.linalg.slogdet(ratio)[1] - gap @ np.linalg.solve(prior_cov, gap) - np.trace(ratio) + len(gap)
    ) / 2


def wishart_share(df, scale, units, Lambda):
    """A covariance's terms of the bound, but for -tr(Lambda sum E u u') / 2. q(D) has E D^-1 = Lambda."""
    r, df_q = len(scale), df + units
    logs = df * np.linalg.slogdet(scale)[1] - df_q * np.linalg.slogdet(df_q * np.linalg.inv(Lambda))[1]
    gammas = multigammaln(df_q / 2, r) - multigammaln(df / 2, r)
    return gammas + (logs + units * r * np.log(2) + df_q * r - np.vdot(Lambda, scale)) / 2


def centering_matrices(rows):
    """C_i takes the columns of X that are in Z, and through the intercept those constant in clusters."""
    first = rows.X[np.unique(rows.cluster, return_index=True)[1]]
    C = np.zeros((len(first), rows.Z.shape[1], rows.X.shape[1]))
    for k, x in enumerate(rows.X.T):
        same = [a for a, z in enumerate(rows.Z.T) if np.array_equal(x, z)]
        if same:
            C[:, same[0], k] = 1
        elif np.array_equal(x, first[rows.cluster, k]):
            C[:, 0, k] = first[:, k]
    return C


def design_rows(design, kind):
    """The rows of a design with one random term."""
    (term,) = design.terms
    return Rows(kind, design.y, sizes(design, kind), design.offset, design.X, np.array(term.Z), term.codes)


def shard_rows(shard, p, kind):
    """The rows of one of the engine's shards, with its sparse columns made dense."""
    X = shard.X[:, :p] if shard.sparse is None else np.hstack([shard.X[:, :p], shard.sparse.matrix.toarray()])
    cluster = np.repeat(np.arange(shard.clusters), np.diff(shard.starts))
    return Rows(kind, shard.y, shard.size, shard.offset, X, shard.Z, cluster)


def algorithm_1(rows, priors, parametrization):
    """The converged fit and its lower bound, with retuning, for a family without a dispersion."""
    (df,), (scale,), precision = priors.df, priors.scales, np.linalg.inv(priors.beta_cov)
    C = centering_matrices(rows)
    n, r, p = C.shape
    q = Q(
        np.zeros(p),
        np.eye(p) / 100,
        4 * np.eye(r),
        np.zeros((n, r)),
        np.tile(np.eye(r) / 9, (n, 1, 1)),
        0 * C,
    )
    last = -np.inf
    for sweep in range(5000):
        # The first steps are damped, as this start is far out.
        share, moved = min(1.0, (sweep + 1) / 10), local_update(rows, q)
        q = replace(moved, u=q.u + share * (moved.u - q.u))
        _, g, f = row_terms(rows, q)
        q = replace(q, A=tuning(rows, f, q.Lambda, parametrization, C))
        gradient, information = global_sums(rows, q, g, f)
        cov = np.linalg.inv(information + precision)
        step = share * cov @ (gradient + precision @ (priors.beta_mean - q.mean))
        q = replace(q, mean=q.mean + step, cov=cov, u=q.u - q.A @ step)
        q = replace(q, Lambda=(df + n) * np.linalg.inv(scale + second_moment(q)))
        bound = cluster_share(rows, q) + wishart_share(df, scale, n, q.Lambda)
        bound += normal_share(q.mean, q.cov, priors.beta_mean, priors.beta_cov)
        if abs(bound - last) < 1e-9:
            return q, bound
        last = bound
    raise AssertionError("the plain algorithm did not converge")


def message_statistics(rows, q):
    """Each cluster's chi-square t'(H D H + H)^+ t and the rank of H."""
    _, g, f = row_terms(rows, q)
    H = rows.products(f, rows.Z)
    t = np.einsum("nab,nb->na", H, q.u) + rows.sums(rows.Z * g[:, None])
    inverse = np.linalg.pinv(H @ np.linalg.inv(q.Lambda) @ H + H, 1e-10)
    return np.einsum("na,nab,nb->n", t, inverse, t), np.linalg.matrix_rank(H, 1e-9)
