"""A table's columns as numbers, factors and grouping factors."""
