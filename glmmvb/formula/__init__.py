"""From a formula in lme4's notation and a table to arrays."""
