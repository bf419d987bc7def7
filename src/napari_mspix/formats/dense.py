"""The public names of the dense formats."""

from napari_mspix.formats.shared.dense.sizing import DENSE_FORMATS, dense_size

__all__ = ["DENSE_FORMATS", "dense_size"]
