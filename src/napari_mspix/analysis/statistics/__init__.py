"""Comparing ROIs with one another, and ions with one another."""
