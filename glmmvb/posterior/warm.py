"""Starting a fit from an earlier one of the same model."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.covariance import from_covariance
from glmmvb.model.layout import Layout
from glmmvb.posterior.draws import GlobalDraws, Posterior


def centre_of(posterior: Posterior, layout: Layout) -> Floats:
    """The mean theta of `posterior`, on the whitened columns of another `layout`."""
    mean = GlobalDraws(posterior.moments[0][None], posterior.beta_map, posterior.terms)
    parts = [np.linalg.solve(layout.fixed.to_user, mean.beta[0])]
    for term, root in zip(layout.terms, mean.roots):
        white = np.linalg.solve(term.to_user, root[0])
        parts.append(from_covariance(white @ white.T))
    return np.concatenate([*parts, [] if mean.dispersion is None else np.log(mean.dispersion)])
