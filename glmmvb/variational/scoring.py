"""Fisher scoring for the variance parameters.

The paper's update of S_q is an EM step, which creeps when the clusters say little. Scoring uses the
information that is left once the effects are integrated out.
"""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.parameters import FactorCovariance, block_diagonal
from glmmvb.variational.messages import EffectMoments, Sums
from glmmvb.variational.updates import Globals


def _effects_score(covariance: FactorCovariance, units: int, moments: EffectMoments) -> tuple[Floats, Floats]:
    """What one factor's effects say of its coordinates."""
    relative, (k, r, _) = covariance.relative, covariance.tangents.shape
    twice = relative @ covariance.Lambda
    flat, across = twice.reshape(k, r * r), relative.transpose(0, 2, 1).reshape(k, r * r)
    gradient = 0.5 * (flat @ moments.second.ravel() - units * across[:, :: r + 1].sum(axis=1))
    # Half the sum over units of tr(G dD G dD), with G = Lambda - Lambda K Lambda.
    outer = (units * relative - 2 * twice @ moments.cov).reshape(k, r * r) @ across.T
    return gradient, 0.25 * (outer + outer.T) + 0.5 * moments.cov_products.traces(twice)


def _linked_score(globals_: Globals, factor: int, moments: EffectMoments) -> tuple[Floats, Floats]:
    """The same for a linked factor, with Gilmour, Thompson and Cullis's average information.

    That takes one solve a coordinate, where the expected one takes products of whole blocks.
    """
    layout, covariance = globals_.model.layout, globals_.covariances[factor]
    columns, relative, Lambda = layout.further_columns[factor], covariance.relative, covariance.Lambda
    surplus = Lambda @ moments.second - layout.units[factor] * np.eye(len(Lambda))
    moves, pulls = np.zeros((2, len(relative), layout.p + layout.sparse_count))
    for move, pull, change in zip(moves, pulls, relative):
        move[layout.p + columns] = own = globals_.b[columns] @ change
        pull[layout.p + columns] = layout.parameters.across_units(factor, own) @ Lambda
    left = moves - [globals_.gaussian.solve(pull) for pull in pulls]
    values, vectors = np.linalg.eigh(0.25 * (pulls @ left.T + left @ pulls.T))
    return 0.5 * np.einsum("kab,ba->k", relative, surplus), vectors * np.maximum(values, 0) @ vectors.T


def score(globals_: Globals, sums: Sums) -> tuple[Floats, Floats]:
    """The bound's gradient in h, and an approximation to its information."""
    k, layout, psi = len(globals_.hyper), globals_.model.layout, globals_.model.parameters.psi
    gradient, information = np.zeros(k), np.zeros((k, k))
    for factor, moments in globals_.effect_moments(sums).items():
        covariance = globals_.covariances[factor]
        own = covariance.places
        gradient[own], information[own[:, None], own] = (
            _linked_score(globals_, factor, moments)
            if factor in layout.linked
            else _effects_score(covariance, layout.units[factor], moments)
        )
        for term, at in covariance.terms:
            slope, bend = term.covariance.prior_score(at)
            gradient[term.coordinates] += slope
            information[term.coordinates, term.coordinates] += bend
    gradient[psi], information[psi, psi] = globals_.psi_derivatives(sums)
    return gradient, information


def unit_noises(globals_: Globals, sums: Sums) -> list[Floats]:
    """For each term, the covariance of the error with which a typical unit's own rows give its effects."""
    moments, layout, noises = globals_.effect_moments(sums), globals_.model.layout, []
    for term in layout.terms:
        root = term.covariance.root(globals_.hyper[term.coordinates])
        cov = moments[term.factor].cov[term.columns, term.columns] / layout.units[term.factor]
        # The share of the prior's variance that the rows leave, along each axis.
        left, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, cov).T))
        left, axes = np.clip(left, 1e-12, 1 - 1e-4), root @ axes
        noises.append(axes * left / (1 - left) @ axes.T)
    return noises


def variational_length(globals_: Globals, sums: Sums, step: Floats) -> float:
    """The squared length of a step in h, in the SDs of q, which takes the effects as known."""
    psi = globals_.model.psi(step)
    length = psi @ globals_.psi_derivatives(sums)[1] @ psi
    for covariance, units in zip(globals_.covariances, globals_.model.layout.units):
        change = covariance.relative.T @ step[covariance.places]
        length += 0.5 * (units + len(change)) * np.vdot(change, change.T)
    return float(length)


def scoring_step(globals_: Globals, direction: Floats) -> tuple[Floats, list[Floats]]:
    """A bounded step along `direction`: the change in h, and in each factor's D."""
    step, changes = np.minimum(np.maximum(direction, -1), 1), []
    for covariance in globals_.covariances:
        own = []
        for term, at in covariance.terms:
            reached, change = term.covariance.step(at, direction[term.coordinates])
            step[term.coordinates] = reached - at.coordinates
            own.append(change)
        changes.append(block_diagonal(own))
    return step, changes
