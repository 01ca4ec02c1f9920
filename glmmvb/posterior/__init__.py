"""The posterior that a fit keeps, and the arithmetic of weighted draws."""
