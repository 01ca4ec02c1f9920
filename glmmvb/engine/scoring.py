"""Fisher scoring for the variance parameters.

The paper's update of S_q is an EM step, which creeps when the clusters say little. Scoring uses the
information that is left once the effects are integrated out.
"""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine.state import Spread, Sums
from glmmvb.engine.updates import Globals
from glmmvb.model.covariance import from_root, tangents
from glmmvb.model.model import Model

# One step changes no variance by more than these factors.
_SHRINK, _GROW = 0.1, 20.0


def factor_tangents(model: Model, hyper: Floats, factor: int) -> tuple[list[int], Floats]:
    """The places in h of a factor's coordinates, and the derivative of its D in each: (k, r, r)."""
    layout, root = model.layout, model.root(hyper, factor)
    places: list[int] = []
    parts = []
    for t in layout.terms_of(factor):
        at, columns = layout.coordinates[t], layout.terms[t].columns
        places += range(at.start, at.stop)
        parts.append(np.zeros((at.stop - at.start, *root.shape)))
        parts[-1][:, columns, columns] = tangents(root[columns, columns])
    return places, np.concatenate(parts)


def _factor_score(state: Globals, factor: int, spread: Spread) -> tuple[list[int], Floats, Floats]:
    model, Lambda = state.model, state.Lambdas[factor]
    places, changes = factor_tangents(model, state.hyper, factor)
    r, count = len(Lambda), np.full(len(Lambda), float(model.layout.units[factor]))
    moment = spread.moment.copy()
    for t in model.layout.terms_of(factor):
        columns, prior = model.layout.terms[t].columns, model.covariance_priors[t]
        moment[columns, columns] += prior.scale(Lambda[columns, columns])
        count[columns] += prior.df
    relative = Lambda @ changes
    twice = relative @ Lambda
    gradient = 0.5 * (np.einsum("kab,ab->k", twice, moment) - np.einsum("kaa,a->k", relative, count))
    # Half the sum over units of tr(G dD G dD), with G = Lambda - Lambda K Lambda, and the prior's share.
    outer = np.einsum("kab,lba->kl", count[:, None] * relative - 2 * twice @ spread.cov, relative)
    products = spread.cov_products.reshape(r, r, r, r).transpose(1, 2, 3, 0).reshape(r * r, r * r)
    flat = twice.reshape(len(places), -1)
    return places, gradient, 0.25 * (outer + outer.T) + 0.5 * flat @ products @ flat.T


def score(state: Globals, sums: Sums) -> tuple[Floats, Floats]:
    """The bound's gradient in h, and an approximation to its information."""
    k = len(state.hyper)
    gradient, information = np.zeros(k), np.zeros((k, k))
    for factor, spread in state.spreads(sums).items():
        places, slope, bend = _factor_score(state, factor, spread)
        gradient[places], information[np.ix_(places, places)] = slope, bend
    if state.model.dispersion_prior is not None:
        gradient[-1], information[-1, -1] = state.psi_derivatives(sums)
    return gradient, information


def variational_information(state: Globals, sums: Sums) -> Floats:
    """The precision of h under q, which takes the effects as known."""
    information = np.zeros((len(state.hyper),) * 2)
    for factor, Lambda in enumerate(state.Lambdas):
        places, changes = factor_tangents(state.model, state.hyper, factor)
        products = np.einsum("kab,lba->kl", Lambda @ changes, Lambda @ changes)
        information[np.ix_(places, places)] = (
            0.5 * (state.model.layout.units[factor] + len(Lambda)) * products
        )
    if state.model.dispersion_prior is not None:
        information[-1, -1] = state.psi_derivatives(sums)[1]
    return information


def scoring_step(model: Model, hyper: Floats, direction: Floats) -> Floats:
    """The change in h for a step along `direction` that is straight in D, and bounded."""
    layout, moved = model.layout, hyper + np.clip(direction, -1, 1)
    for at, term in zip(layout.coordinates, layout.terms):
        if term.size == 1:
            moved[at] = hyper[at] + 0.5 * np.log(np.clip(1 + 2 * direction[at], _SHRINK, _GROW))
            continue
        root = model.root(hyper, term.factor)[term.columns, term.columns]
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ np.tensordot(direction[at], tangents(root), 1) @ inverse.T)
        moved[at] = from_root(
            root @ np.linalg.cholesky((vectors * np.clip(1 + values, _SHRINK, _GROW)) @ vectors.T)
        )
    return moved - hyper
