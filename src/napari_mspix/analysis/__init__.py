"""From picture to finding: plain functions on spectra and on a `MassImage`."""

from napari_mspix.analysis.alignment import Alignment, fit_alignment, optical_images
from napari_mspix.analysis.calibration import Calibration, fit_mz_correction, fit_tof_calibration
from napari_mspix.analysis.comparison import Comparison, compare_rois
from napari_mspix.analysis.components import Components, nmf, pca
from napari_mspix.analysis.formulas import ion_mz, isotope_pattern
from napari_mspix.analysis.geojson import read_geojson, write_geojson
from napari_mspix.analysis.likeness import colocalization
from napari_mspix.analysis.mass_lists import parse_mass_list, read_mass_list
from napari_mspix.analysis.openmsi import save_analysis
from napari_mspix.analysis.peaks import Peak, find_peaks, peak_selections
from napari_mspix.analysis.segments import Segments, kmeans
from napari_mspix.analysis.shapes import Shape, named_rois
from napari_mspix.analysis.targets import Match, Target, match_peaks, parse_mz
from napari_mspix.analysis.work import KeptIon, SavedSource, SavedWork
from napari_mspix.analysis.work_files import WORK_SUFFIX, is_saved_work, load_work, save_work

__all__ = [
    "WORK_SUFFIX",
    "Alignment",
    "Calibration",
    "Comparison",
    "Components",
    "KeptIon",
    "Match",
    "Peak",
    "SavedSource",
    "SavedWork",
    "Segments",
    "Shape",
    "Target",
    "colocalization",
    "compare_rois",
    "find_peaks",
    "fit_alignment",
    "fit_mz_correction",
    "fit_tof_calibration",
    "ion_mz",
    "is_saved_work",
    "isotope_pattern",
    "kmeans",
    "load_work",
    "match_peaks",
    "named_rois",
    "nmf",
    "optical_images",
    "parse_mass_list",
    "parse_mz",
    "pca",
    "peak_selections",
    "read_geojson",
    "read_mass_list",
    "save_analysis",
    "save_work",
    "write_geojson",
]
