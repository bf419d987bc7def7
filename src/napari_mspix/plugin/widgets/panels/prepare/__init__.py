"""The second step: the recipe, and the normalisation."""
