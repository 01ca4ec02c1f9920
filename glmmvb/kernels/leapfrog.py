"""The step of Hamiltonian Monte Carlo, for any density. Lines are as in `chains`."""

from __future__ import annotations

from glmmvb._arrays import Floats
from glmmvb.kernels.chains import add, get
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.lanes import spread


@Kernel
def leapfrog(
    root: Floats,
    sds: Floats,
    gradient: Floats,
    steps: Floats,
    kick: float,
    drift: float,
    momentum: Floats,
    x: Floats,
) -> None:
    """Move the momentum by `kick` of each chain's step, then the position `x` by `drift` of it.

    The metric has the square `root` on the leading positions, and `sds` on the others.
    """
    d, push, move = len(root), kick * get(steps, 0), drift * get(steps, 0)
    for j in range(d):
        force = spread(0.0)
        for k in range(d):
            force += root[k, j] * get(gradient, k)
        add(momentum, j, push * force)
    for j in range(d):
        velocity = spread(0.0)
        for k in range(d):
            velocity += root[j, k] * get(momentum, k)
        add(x, j, move * velocity)
    for j in range(len(sds)):
        add(momentum, d + j, push * (sds[j] * get(gradient, d + j)))
        add(x, d + j, move * (sds[j] * get(momentum, d + j)))
