"""From picture to finding: plain functions on spectra and on a `MassImage`."""

import importlib
from typing import Any

from napari_mspix.analysis.alignment import Alignment, fit_alignment, optical_images
from napari_mspix.analysis.amounts.curves import Curve
from napari_mspix.analysis.amounts.fitting import fit_standards
from napari_mspix.analysis.annotation.annotating import annotate
from napari_mspix.analysis.background import off_tissue
from napari_mspix.analysis.cells.tables import cell_table
from napari_mspix.analysis.decomposition.classifying import classify
from napari_mspix.analysis.decomposition.components import Components, nmf, pca
from napari_mspix.analysis.decomposition.embedding import umap
from napari_mspix.analysis.decomposition.saving import save_analysis
from napari_mspix.analysis.decomposition.segments import Segments, kmeans
from napari_mspix.analysis.decomposition.shrunken import shrunken_centroids
from napari_mspix.analysis.depth_profiles import depth_profile
from napari_mspix.analysis.features import peak_selections
from napari_mspix.analysis.line_profiles import line_profile
from napari_mspix.analysis.mass_error import mass_error_image
from napari_mspix.analysis.mass_lists.list_files import parse_mass_list, read_mass_list
from napari_mspix.analysis.mobility import mobilogram
from napari_mspix.analysis.registration import register
from napari_mspix.analysis.statistics.comparison import Comparison, compare_rois
from napari_mspix.analysis.statistics.groups import compare_groups
from napari_mspix.analysis.statistics.isotope_peaks import find_isotopes
from napari_mspix.analysis.statistics.isotope_tables import isotope_table
from napari_mspix.analysis.statistics.likeness import colocalization
from napari_mspix.analysis.statistics.quality import check_study
from napari_mspix.analysis.statistics.roi_tables import roi_table
from napari_mspix.analysis.tissue.finding import find_tissue
from napari_mspix.chemistry.formulas import ion_mz, isotope_pattern
from napari_mspix.chemistry.targets import Target, parse_mz
from napari_mspix.exports.geojson import read_geojson, write_geojson
from napari_mspix.model.data.step import KINDS
from napari_mspix.model.geometry.shapes import Shape, named_rois
from napari_mspix.peaks.detection import Peak, find_peaks
from napari_mspix.peaks.matching import Match, match_peaks
from napari_mspix.processing.aligning import align_masses as align_masses
from napari_mspix.processing.baseline import remove_baseline as remove_baseline
from napari_mspix.processing.binning import bin_pixels as bin_pixels
from napari_mspix.processing.blank import subtract_blank as subtract_blank
from napari_mspix.processing.calibration import (
    Calibration,
    fit_mz_correction,
    fit_tof_calibration,
)
from napari_mspix.processing.dead_time import correct_dead_time as correct_dead_time
from napari_mspix.processing.drift import correct_drift as correct_drift
from napari_mspix.processing.hot_pixels import remove_hot_pixels as remove_hot_pixels
from napari_mspix.processing.pixel_size import set_pixel_size as set_pixel_size
from napari_mspix.processing.plane_alignment import align_planes as align_planes
from napari_mspix.processing.removal import remove_ions as remove_ions
from napari_mspix.processing.sensitivity import correct_sensitivity as correct_sensitivity

#: Saved work is built on the analyses, so its names are fetched from there on first use.
_SAVED_WORK = {
    **dict.fromkeys(("KeptIon", "SavedSource", "SavedWork"), "records"),
    **dict.fromkeys(("WORK_SUFFIX", "is_saved_work", "load_work", "save_work"), "storage"),
}

__all__ = [
    "WORK_SUFFIX",
    "Alignment",
    "Calibration",
    "Comparison",
    "Components",
    "Curve",
    "KeptIon",
    "Match",
    "Peak",
    "SavedSource",
    "SavedWork",
    "Segments",
    "Shape",
    "Target",
    "annotate",
    "cell_table",
    "check_study",
    "classify",
    "colocalization",
    "compare_groups",
    "compare_rois",
    "depth_profile",
    "find_isotopes",
    "find_peaks",
    "find_tissue",
    "fit_alignment",
    "fit_mz_correction",
    "fit_standards",
    "fit_tof_calibration",
    "ion_mz",
    "is_saved_work",
    "isotope_pattern",
    "isotope_table",
    "kmeans",
    "line_profile",
    "load_work",
    "mass_error_image",
    "match_peaks",
    "mobilogram",
    "named_rois",
    "nmf",
    "off_tissue",
    "optical_images",
    "parse_mass_list",
    "parse_mz",
    "pca",
    "peak_selections",
    "read_geojson",
    "read_mass_list",
    "register",
    "roi_table",
    "save_analysis",
    "save_work",
    "shrunken_centroids",
    "umap",
    "write_geojson",
]
__all__ += [name for name in KINDS if name in globals()]  # the function of each step


def __getattr__(name: str) -> Any:
    if name not in _SAVED_WORK:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"napari_mspix.work.{_SAVED_WORK[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
