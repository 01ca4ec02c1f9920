"""Learning a recipe from the data, in a few passes over its chunks."""
