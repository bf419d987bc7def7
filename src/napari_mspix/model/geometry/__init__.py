"""Across the image: regions, ROIs and shapes."""
