"""The compiled row and cluster loops, which know no family. All but `rowwise` and `jets` import numba."""
