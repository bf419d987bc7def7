"""The napari plugin, and the functions through which scripts do what its widgets do."""

from napari_mspix.plugin.layers import add_ion_layer, add_mass_image
from napari_mspix.plugin.rois import layer_rois, shapes_spectra

__all__ = ["add_ion_layer", "add_mass_image", "layer_rois", "shapes_spectra"]
