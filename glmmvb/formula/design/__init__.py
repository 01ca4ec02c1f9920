"""The recipe, and the arrays that it makes of any table."""
