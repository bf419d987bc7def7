"""From picture to finding: plain functions on spectra and on a `MassImage`."""

from napari_mspix.analysis.formulas import ion_mz, isotope_pattern
from napari_mspix.analysis.peaks import Peak, find_peaks
from napari_mspix.analysis.targets import Match, Target, match_peaks, parse_mz

__all__ = [
    "Match",
    "Peak",
    "Target",
    "find_peaks",
    "ion_mz",
    "isotope_pattern",
    "match_peaks",
    "parse_mz",
]
