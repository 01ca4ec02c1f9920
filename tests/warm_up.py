"""Do once what each of pytest's workers would do at the same moment.

They would all compile the kernels that most tests need. And ArviZ's first import of a day renames a file of
a fixed name, which fails in the second of two processes that try it together.
"""

import warnings

from glmmvb import datasets, glmer_vb

epilepsy = datasets.load("epilepsy")
for terms in ("(1 | id)", "(Visit | id)", "(1 | id) + (1 | period)"):
    glmer_vb(f"y ~ Base + {terms}", epilepsy, "poisson").summary()

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz  # noqa: F401
