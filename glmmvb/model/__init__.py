"""Families, priors and the settings of a fit."""
