"""The structures that a formula may give a random term, and the class of each."""

from __future__ import annotations

from typing import NamedTuple

from glmmvb.covariances.autoregressive import Autoregressive
from glmmvb.covariances.base import Covariance
from glmmvb.covariances.patterned import CompoundSymmetry, Diagonal, Patterned
from glmmvb.covariances.unstructured import Unstructured
from glmmvb.whitening import Moments, Whitening


class Structure(NamedTuple):
    pattern: type[Patterned] | None = None
    """None if every correlation is free."""
    homogeneous: bool = False

    @property
    def serial(self) -> bool:
        return self.pattern is not None and self.pattern.serial

    def of(self, columns: Moments, unit: float) -> Covariance:
        """As `Covariance.of`."""
        if self.pattern is None:
            return Unstructured.of(columns, unit)
        return self.pattern.of(columns, unit, homogeneous=self.homogeneous)

    def restored(self, whitening: Whitening) -> Covariance:
        return (
            Unstructured(whitening)
            if self.pattern is None
            else self.pattern(whitening, None, self.homogeneous)
        )


# lme4's calls with their defaults, then glmmTMB's names for the other choice.
STRUCTURES = {
    "us": Structure(),
    "diag": Structure(Diagonal),
    "cs": Structure(CompoundSymmetry),
    "ar1": Structure(Autoregressive, homogeneous=True),
    "homdiag": Structure(Diagonal, homogeneous=True),
    "homcs": Structure(CompoundSymmetry, homogeneous=True),
    "hetar1": Structure(Autoregressive),
}
