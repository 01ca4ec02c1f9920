"""Fisher scoring for the variance parameters.

The paper's update of S_q is an EM step, which creeps when the clusters say little. Scoring uses the
information that is left once the effects are integrated out.
"""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.covariance import from_root
from glmmvb.variational.messages import EffectMoments, Sums
from glmmvb.variational.updates import Globals

# One step changes no variance by more than these factors.
_SHRINK, _GROW = 0.1, 20.0


def _factor_score(globals_: Globals, factor: int, spread: EffectMoments) -> tuple[Floats, Floats]:
    model, shape = globals_.model, globals_.shapes[factor]
    r, Lambda, relative = len(shape.root), shape.Lambda, shape.relative
    count, moment = np.full((r, 1), float(model.layout.units[factor])), spread.moment.copy()
    wall = np.zeros((r, r))
    for t in model.layout.terms_of(factor):
        columns, prior = model.layout.terms[t].columns, model.covariance_priors[t]
        scale = prior.scale(Lambda[columns, columns])
        moment[columns, columns] += scale
        count[columns] += prior.df
        # Far below its scale an inverse Wishart is a wall, and much steeper than its average.
        if np.vdot(Lambda[columns, columns], scale) > 2 * len(scale) * prior.df:
            wall[columns, columns] = Lambda[columns, columns] @ scale
    twice = relative @ Lambda
    flat, across = twice.reshape(-1, r * r), relative.transpose(0, 2, 1).reshape(-1, r * r)
    gradient = 0.5 * (flat @ moment.ravel() - across[:, :: r + 1] @ count[:, 0])
    # Half the sum over units of tr(G dD G dD), with G = Lambda - Lambda K Lambda, and the prior's share.
    outer = (count * relative + wall @ relative - 2 * twice @ spread.cov).reshape(-1, r * r) @ across.T
    products = spread.cov_products.reshape(r, r, r, r).transpose(1, 2, 3, 0).reshape(r * r, r * r)
    return gradient, 0.25 * (outer + outer.T) + 0.5 * flat @ products @ flat.T


def score(globals_: Globals, sums: Sums) -> tuple[Floats, Floats]:
    """The bound's gradient in h, and an approximation to its information."""
    k = len(globals_.hyper)
    gradient, information = np.zeros(k), np.zeros((k, k))
    for factor, spread in globals_.spreads(sums).items():
        shape = globals_.shapes[factor]
        gradient[shape.places], information[shape.square] = _factor_score(globals_, factor, spread)
    if globals_.model.dispersion_prior is not None:
        gradient[-1], information[-1, -1] = globals_.psi_derivatives(sums)
    return gradient, information


def variational_length(globals_: Globals, sums: Sums, step: Floats) -> float:
    """The squared length of a step in h, in the SDs of q, which takes the effects as known."""
    length = globals_.psi_derivatives(sums)[1] * step[-1] ** 2 if globals_.model.dispersion_prior else 0.0
    for shape, units in zip(globals_.shapes, globals_.model.layout.units):
        change = shape.relative.T @ step[shape.places]
        length += 0.5 * (units + len(change)) * np.vdot(change, change.T)
    return float(length)


def scoring_step(globals_: Globals, direction: Floats) -> tuple[Floats, list[Floats]]:
    """A bounded step along `direction` that is straight in D: the change in h, and in each factor's D."""
    layout, step, changes = globals_.model.layout, np.minimum(np.maximum(direction, -1), 1), []
    for factor, shape in enumerate(globals_.shapes):
        change = shape.tangents.T @ direction[shape.places]
        relative = shape.inverse_root @ change @ shape.inverse_root.T
        if np.vdot(relative, relative) > (1 - _SHRINK) ** 2:
            values, vectors = np.linalg.eigh(relative)
            vectors = shape.root @ vectors
            change = (vectors * np.clip(values, _SHRINK - 1, _GROW - 1)) @ vectors.T
        root = np.linalg.cholesky(shape.root @ shape.root.T + change)
        for t in layout.terms_of(factor):
            at, columns = layout.coordinates[t], layout.terms[t].columns
            step[at] = from_root(root[columns, columns]) - globals_.hyper[at]
        changes.append(change)
    return step, changes
