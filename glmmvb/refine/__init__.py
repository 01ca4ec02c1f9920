"""From the variational fit to an accurate posterior. Sees arrays only."""
