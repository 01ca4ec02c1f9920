"""The compiled row and cluster loops, which know no family. Every module but `rowwise` imports numba."""
