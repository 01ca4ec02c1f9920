"""Conflict p-values, and each unit's predictive density when it is left out."""
