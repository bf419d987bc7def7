"""The values that every other layer shares. Nothing here needs more than numpy."""
