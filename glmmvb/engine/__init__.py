"""Variational message passing. Sees arrays only."""
