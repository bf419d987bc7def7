"""Saved work: its values and its file."""
