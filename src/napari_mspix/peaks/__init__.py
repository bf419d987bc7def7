"""Finding peaks, and naming them from a mass list."""
