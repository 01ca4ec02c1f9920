"""The compiled row and cluster loops. Importing any module here imports numba."""
