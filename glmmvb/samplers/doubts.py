"""What the refinement says when it is unsure of its result."""

_OPENING = "The posterior's accuracy is in doubt: "

OUT_OF_TIME = "max_time left no time to refine the variational fit, so its intervals are too narrow."
FAILED = (
    "The refinement failed, as the posterior is far from normal. The variational fit stands, and its "
    "intervals are too narrow."
)
SKEWED = (
    f"{_OPENING}it is skewed, as a predictor with few events makes it, and the data is too large for "
    "importance sampling. A normal stands for it."
)
UNSETTLED_TAIL = (
    f"{_OPENING}the quadrature over each unit's effects has not settled where their SDs are large, so the "
    "upper limits of those may be too low."
)
FLAT = f"{_OPENING}the data can hardly tell some of the variances apart."
THIN_UNITS = (
    f"{_OPENING}more than one grouping factor has many units with few events each. Only the largest "
    "factor is integrated exactly, so the others' SDs may be too low."
)


def poor_weights(effective: float, draws: int, k: float) -> str:
    shape = "over 10" if k > 10 else "under -10" if k < -10 else f"{k:.2f}"
    found = f"{effective:.0f} effective draws of {draws}, with Pareto k {shape}"
    return f"{_OPENING}importance sampling gave {found}."


def unsettled(error: float) -> str:
    return (
        f"{_OPENING}the quadrature over each unit's effects has not settled, and may be off by "
        f"{error:.1f} posterior SDs."
    )
