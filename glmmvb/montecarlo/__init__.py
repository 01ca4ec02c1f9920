"""Seeded noise, and the arithmetic of weighted draws."""
