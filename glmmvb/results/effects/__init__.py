"""Questions about the fixed effects: marginal means, contrasts and tests."""
