"""What `glmmvb.pool` returns."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from glmmvb.habits import with_explained_methods
from glmmvb.interface.averages import AverageMethods
from glmmvb.interface.coefficients import CoefficientMethods
from glmmvb.results import pooling, tables
from glmmvb.results.reports import imputations
from glmmvb.results.reports.summary import Summary
from glmmvb.results.state import FitState


@with_explained_methods
class PooledFit(CoefficientMethods, AverageMethods):
    """One posterior from fits to imputed copies of the data. It answers for no single row or unit."""

    __slots__ = ("_copies", "_state")

    def __init__(self, copies: Sequence[FitState], /) -> None:
        self._copies, self._state = tuple(copies), pooling.pool(copies)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """As `Fit.summary`, with the largest fraction of missing information and no divergent units."""
        return imputations.summary(self._state, self._copies, level=level, exponentiate=exponentiate)

    def posterior(self, level: float = 0.95, *, median: bool = False) -> pd.DataFrame:
        """An estimate table of the parameters, as `Fit.posterior`."""
        return tables.posterior(self._state, level, median=median)

    def draws(self, n: int = 4000, *, seed: int = 0) -> pd.DataFrame:
        """`n` equally weighted joint draws, with the rows of `posterior` as columns."""
        return tables.draws(self._state, n, seed=seed)
