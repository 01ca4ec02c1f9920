"""Predictions averaged over rows, and what setting a variable changes in them."""
