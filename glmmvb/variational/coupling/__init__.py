"""How the clusters' effects follow gamma: the paper's tuning matrices A, for one factor and for several."""

from glmmvb.model.shards import Shard
from glmmvb.variational.coupling.base import Coupling
from glmmvb.variational.coupling.dense import DenseCoupling
from glmmvb.variational.coupling.sparse import SparseCoupling


def no_coupling(shard: Shard) -> Coupling:
    """A = 0, in the form that suits the shard."""
    return (DenseCoupling if shard.sparse is None else SparseCoupling).zero(shard)
