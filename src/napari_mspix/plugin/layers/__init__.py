"""Keeping napari's layers in step with what the user has chosen."""
