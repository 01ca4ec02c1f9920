"""From the variational fit to the posterior that a fit keeps."""
