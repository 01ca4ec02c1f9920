"""Bounds on a formula and its design, each checked before the work that it bounds."""

MAX_LENGTH = 50_000  # characters of a formula
MAX_DEPTH = 60  # parentheses, calls and operators within one another
MAX_TERMS = 2_000  # terms, once `*`, `/`, `^` and `.` are expanded
MAX_PRODUCTS = 2_000_000  # pairs of terms that the expansion may visit
MAX_GROUP_PARTS = 20  # variables in one grouping factor, and factors from one bar
MAX_FIXED_COLUMNS = 2_000
MAX_BARS = 100  # random terms, once `/` is expanded
MAX_RANDOM_COLUMNS = 100  # of one random term
MAX_ALL_RANDOM_COLUMNS = 500
MAX_TIMES = 1_000  # of a series with one SD, whose columns count towards neither of those
MAX_SERIES_CELLS = 100_000_000  # its units times the square of its times
MAX_RELATED_EFFECTS = 8_000  # the units of a matrix in `covariances`, times the effects of each
MAX_BASIS = 100  # columns of a spline or polynomial
MAX_SEQUENCE = 2_000  # values of a constant such as seq() or 1:n
WIDE = 100  # a matrix with more columns than this is also held to MAX_WIDE_CELLS
MAX_WIDE_CELLS = 500_000_000
MAX_FURTHER_COLUMNS = 100  # of `ziformula` or `dispformula`, and an ordinal response's categories
