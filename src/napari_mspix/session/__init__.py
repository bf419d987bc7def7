"""The application without a window: the open documents, their results, and a user's actions.

Nothing here imports Qt or napari.
"""
