"""MassVision's HDF5 and image CSV, and its table of labelled pixels."""

from napari_mspix.formats.massvision.rois import write_rois

__all__ = ["write_rois"]
