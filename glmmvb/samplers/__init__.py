"""From the variational fit to the posterior itself."""
