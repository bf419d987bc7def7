"""What the controls of both docks say, which is part of the document."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from napari_mspix.analysis.decomposition.fitting import Method
from napari_mspix.analysis.features import Scaling
from napari_mspix.chemistry.isotopes import Analyzer
from napari_mspix.ions import USUAL_PPM
from napari_mspix.model.data.facts import BaselineMethod
from napari_mspix.model.mz.ion import Selection

Listed: TypeAlias = Literal["list", "kept", "hits", "peaks"]
#: What a user calls those settings whose names do not say it.
TITLES = {
    "snr": "S/N",
    "min_percent": "the least share of pixels",
    "match_ppm": "the list's tolerance",
    "without_isotopes": "leaving out isotopes",
    "splits_peaks": "splitting by mobility",
    "drift_ppm": "the references' tolerance",
    "n_ranked": "the number of peaks",
    "n_peaks": "the number of peaks",
    "not_classes": "the classes",
    "count": "how many to find",
    "annotation_ppm": "the annotation's tolerance",
    "analyzer": "analyser",
    "fdr": "FDR",
    "listed": "ticks",
    "spacing_um": "spacing",
    "figure_rois": "the figure's outlines",
    "width_mm": "the figure's width",
    "scale": "scaling",
    "isotopes": "the isotope ratio",
    "isotope_standard": "the isotope ratio's standard",
    "cell_mask": "mask",
    "figure_letters": "the figure's letters",
    "figure_groups": "the figure's rows",
    "figure_dots": "the figure's dot plots",
    "figure_volcano": "the figure's volcano",
    "figure_curves": "the figure's standard curves",
    "figure_picture": "the figure's picture",
    "figure_maps": "the figure's segments",
    "picture_smoothing": "smoothing",
    "fade": "fading",
}


@dataclass(frozen=True)
class Settings:
    """`half_width` and `unit` are the tolerance for a typed m/z."""

    half_width: float = 0.1
    unit: Literal["Da", "ppm"] = "Da"
    statistic: Literal["mean", "sum", "max"] = "mean"
    log: bool = False
    percentile: float = 99.5
    # Peaks
    snr: float = 5.0
    min_percent: float = 0.0
    match_ppm: float = USUAL_PPM
    peak_filter: str = ""
    without_isotopes: bool = False
    marks_isotopes: bool = False
    splits_peaks: bool = True
    # Calibration: each known peak's position on the file's own axis, true m/z and name
    known_peaks: tuple[tuple[float, float, str], ...] = ()
    references: str = ""
    drift_ppm: float = 10.0
    # The keys of the ROIs to compare
    first: str | None = None
    second: str | None = None
    # Colocalisation
    ranked_ion: Selection | None = None
    metric: Literal["pearson", "cosine"] = "pearson"
    level: int = 0
    n_ranked: int = 100
    # Components and segments
    method: Method = "kmeans"
    count: int = 4
    n_peaks: int = 100
    scaling: Scaling = "sqrt"
    seed: int = 0
    radius: int = 1
    shrinkage: float = 3.0
    # The keys of the ROIs that the classifier does not learn from
    not_classes: tuple[str, ...] = ()
    # Annotation. What is empty or 0 goes by the file.
    database: Literal["lipids", "list", "file"] = "lipids"
    database_file: Path | None = None
    adducts: str = ""
    annotation_ppm: float = 3.0
    analyzer: Analyzer | None = None
    resolving_power: int = 0
    fdr: float = 0.1
    # The baseline that is tried out
    baseline_method: BaselineMethod = "snip"
    baseline_width: int = 100
    smoothing: int = 0
    previews_baseline: bool = False
    # Which ions are ticked. With nothing `listed`, it is the first of these that there is.
    listed: Listed | None = None
    table_roi: str | None = None
    # The group test. With the key of an ROI to test `table_roi` against, it is of those two.
    scale: Literal["auto", "median", "none"] = "none"
    against: str | None = None
    pair: int = 0
    # The keys of the ROIs whose spectra are plotted, where there are too many to plot all
    plotted: tuple[str, ...] = ()
    # The names of an isotope ratio's two ions. A standard of 0 goes by those.
    isotopes: tuple[str, ...] = ()
    isotope_standard: float = 0.0
    # Whether a depth profile was saved, and so belongs in the script and the methods
    has_depth_profile: bool = False
    # The key of the layer whose cells are measured, and the two ions of their plot
    cell_mask: str | None = None
    cell_axes: tuple[str, ...] = ()
    # The line profile
    line: str | None = None
    line_width: int = 1
    # A study as a stack. A spacing of 0 is not known.
    stacked: bool = False
    spacing_um: float = 0.0
    # Whether aligned pictures alternate with the ions, in squares
    checkerboard: bool = False
    # The figure
    figure_ions: Literal["ticked", "kept", "current", "list", "hits"] = "kept"
    figure_layout: Literal["grid", "viridis", "overlay"] = "grid"
    figure_rois: bool = True
    figure_spectrum: bool = False
    figure_letters: bool = False
    figure_groups: bool = False
    figure_dots: bool = False
    figure_volcano: bool = False
    figure_curves: bool = True
    figure_picture: Literal["none", "panel", "under"] = "none"
    figure_maps: bool = False
    background: Literal["white", "black"] = "white"
    width_mm: float = 180.0
    dpi: int = 300
    # The sigma, in pixels, of the Gaussian that ions are drawn with on the canvas and in the figure
    picture_smoothing: float = 0.0
    # Whether a ratio is dimmed where its divisor is low; with None, if the values are counts
    fade: bool | None = None
