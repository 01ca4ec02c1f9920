"""Predictions, simulated responses, residuals and predictive checks."""
