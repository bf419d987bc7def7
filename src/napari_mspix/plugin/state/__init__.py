"""The open documents, what is computed from them, and what a user can do to them.

Nothing here imports Qt or napari.
"""
