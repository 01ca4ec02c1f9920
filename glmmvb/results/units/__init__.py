"""Questions about the units: which diverge, how they rank, and how well each is predicted."""
