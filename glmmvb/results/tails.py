"""Posterior means that a far tail decides, as those of exponentials can be."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.errors import warn

_FAR, _LARGEST_SHARE = 20, 1 / 3


def tail_driven(values: Floats, weights: Floats) -> Bools:
    """For positive `values` (k, draws), whether much of each mean comes from draws far above it."""
    means = values @ weights
    found = values.max(axis=1) > _FAR * means
    far = np.where(values[found] > _FAR * means[found, None], values[found], 0.0)
    found[found] = far @ weights > _LARGEST_SHARE * means[found]
    return found


def warn_of_tails(count: int, what: str) -> None:
    if count:
        warn(
            f"A few extreme draws decide the posterior mean of {count:,} of the {what}, as happens with "
            "very few units or events. Such a mean is unstable and can be far too high: read the interval's "
            'limits, and the median from median=True or type="link".'
        )
