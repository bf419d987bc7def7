"""Spectra with their own m/z arrays and positions, brought onto one axis and one grid."""

from napari_mspix.formats.shared.spectra.builder import AxisBuilder, axis_of, check_bin_ppm
from napari_mspix.formats.shared.spectra.grid import Grid, fit_grid
from napari_mspix.formats.shared.spectra.shared import SharedAxis

__all__ = ["AxisBuilder", "Grid", "SharedAxis", "axis_of", "check_bin_ppm", "fit_grid"]
