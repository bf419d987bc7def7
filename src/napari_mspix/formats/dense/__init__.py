"""What the formats that store every value, zeros included, have in common."""

from napari_mspix.formats.dense.sizing import DENSE_FORMATS, dense_size

__all__ = ["DENSE_FORMATS", "dense_size"]
