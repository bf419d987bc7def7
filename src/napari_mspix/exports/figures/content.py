"""What a figure shows, read from the image as finely as its page can use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_mspix.engine.fading import bright_ratios, divisor_of, full_brightness
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.smoothing import read_smoothed
from napari_mspix.engine.threads import parallel
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.exports.figures.arrangement import Arrangement, arrange
from napari_mspix.exports.figures.comparisons import Dots, StandardCurve, Volcano
from napari_mspix.exports.figures.rings import trace
from napari_mspix.exports.figures.underlays import Extras, Raster, map_raster, picture_raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import blanked
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination, is_ratio, line_of
from napari_mspix.model.mz.ion import Ion, Normalize, Shown
from napari_mspix.model.mz.line import Line
from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage

MAX_IONS = 60
#: Up to the first, an image is drawn pixel for pixel. All ions together stay below the second.
_FEW_CELLS, _MANY_CELLS = 2**21, 2**25


@dataclass(frozen=True)
class FigureStyle:
    """The page, each section's group, and the plots that go under the pictures."""

    overlay: bool = False
    background: str = "white"
    width_mm: float = 180.0
    dpi: float = 300.0
    letters: bool = False
    groups: Mapping[str, str] | None = None
    plots: Sequence[Dots | Volcano | StandardCurve] = ()
    binning: int = 1
    smoothing: float = 0.0
    fade: bool = False
    extras: Extras = field(default_factory=lambda: Extras({}, False, {}))

    def __post_init__(self) -> None:
        if self.background not in ("white", "black"):
            raise ArgumentError(f'background must be "white" or "black", not {self.background!r}.')

    @property
    def note(self) -> str:
        """What has been done to the pixels of the pictures."""
        said = [f"Pixels are sums of {self.binning} × {self.binning}."] * (self.binning > 1)
        said += [f"Gaussian smoothing, σ = {self.smoothing:g} px."] * bool(self.smoothing)
        return " ".join(said)

    def level(self, shape: tuple[int, int], n_ions: int) -> int:
        """Return the level whose cells are about as fine as the page's dots, or finer."""
        level, dots = 0, self.width_mm / 25.4 * self.dpi
        while (cells := Region.whole(level_shape(shape, level)).size) > _FEW_CELLS and (
            max(shape) >> level > 2 * dots or cells * n_ions > _MANY_CELLS
        ):
            level += 1
        return level


@dataclass(frozen=True, eq=False)
class FigureIon:
    """`color` is a colormap's name, a colour, or a list of those. With no window, it is the TIC."""

    ion: Ion | None
    normalize: Normalize = None
    color: Any = "viridis"
    limits: tuple[float, float] | None = None
    gamma: float = 1.0
    percentile: float = 99.5


@dataclass(frozen=True, eq=False)
class FigurePlane:
    """An ion's values, with NaN where it has none, and its words and scale.

    A ratio that fades has each cell's `brightness`, from 0 to 1. Over a picture, low values
    are `sheer`.
    """

    name: str
    detail: str
    quantity: str
    values: Array
    limits: tuple[float, float]
    look: FigureIon
    brightness: Array | None = None
    sheer: bool = False

    @property
    def line(self) -> Line | None:
        return line_of(self.look.ion and self.look.ion.window)


@dataclass(frozen=True, eq=False)
class FigureContent:
    """`outlines` have each ROI's name, colour and rings. They and the planes are as arranged.

    The `rasters` are panels of their own, and come first. `beneath` lies under every ion.
    """

    info: ImageInfo
    arrangement: Arrangement
    planes: list[FigurePlane]
    outlines: list[tuple[str, str, list[Array]]]
    spectrum: Spectrum | None
    rasters: list[Raster]
    beneath: Raster | None


def read_content(
    image: MassImage,
    ions: Sequence[FigureIon],
    rois: Sequence[tuple[str, str, Roi]],
    spectrum: Spectrum | None,
    style: FigureStyle,
    progress: Progress,
) -> FigureContent:
    if not 0 < len(ions) <= MAX_IONS:
        raise MassImageError(f"A figure shows from 1 to {MAX_IONS} ions, not {len(ions):,}.")
    arrangement = arrange(image.source.info, style.level(image.shape, len(ions)), style.groups)
    level, planes, extras, info = arrangement.level, [], style.extras, image.source.info
    is_over = extras.are_under and bool(extras.pictures)
    unsampled = np.ones(level_shape(image.shape, level), bool)
    whole = Region.whole(unsampled.shape)

    def fill(tile: Region) -> None:
        unsampled[tile.slices] = image.peak_table([], level, tile)[1] == 0

    parallel.run(fill, image.tiles(level))

    def read(window: Shown | None, normalize: Normalize, part: Progress) -> Array:
        if style.smoothing:
            values = read_smoothed(image, window, normalize, style.smoothing, level, part, whole)
        else:
            values = image.read(window, level, normalize, progress=part)
        values = np.where(unsampled, np.nan, values)
        return arrangement.apply(blanked(values, whole, level, image.source.info, window))

    for done, look in enumerate(ions):
        part = stage(progress, done / len(ions), (done + 1) / len(ions))
        window = None if look.ion is None else look.ion.window
        divisor, light = divisor_of(window) if style.fade and can_fade(look.ion) else None, None
        values = graded = read(window, look.normalize, stage(part, 0, 0.6 if divisor else 1))
        quantity = (
            "ratio" if is_ratio(window) else f"intensity{describe_normalizer(look.normalize)}"
        )
        if line := line_of(window):
            quantity = f"{line.unit}; hatched: " + (
                f"outside {line.span}" if line.loq < line.highest else "all"
            )
        if divisor:
            below = read(divisor, None, stage(part, 0.6, 1))
            graded, full = bright_ratios(values, below), full_brightness(below)
            light = np.clip(below / full, 0, 1)
            quantity += f"; dim below a divisor of {float(f'{full:.3g}'):,.10g}"
        low, high = look.limits or _limits(graded, look.percentile)
        if not -np.inf < low < high < np.inf:
            raise ArgumentError(f"limits must run from low to high, not from {low} to {high}.")
        words = *_words(look.ion, image), quantity
        planes.append(FigurePlane(*words, values, (low, high), look, light, is_over))
    traced = zip(rois, trace([roi for _, _, roi in rois], image.shape, arrangement), strict=True)
    outlines = [(name, color, rings) for (name, color, _), rings in traced]
    dots = style.width_mm / 25.4 * style.dpi / (1 if style.overlay else min(len(ions), 3))
    rasters = [picture_raster(extras, info, arrangement, dots)] if extras.pictures else []
    beneath = rasters.pop() if is_over else None
    for title, own in extras.maps.items():
        rasters.append(map_raster(title, own, unsampled, info, arrangement))
        listed = {entry[:2] for entry in outlines}
        outlines += [(name, color, []) for name, color, _ in own if (name, color) not in listed]
    return FigureContent(info, arrangement, planes, outlines, spectrum, rasters, beneath)


def can_fade(ion: Ion | None) -> bool:
    """Return whether it is a plain ratio. A dimmed amount could not be read off its colour bar."""
    return ion is not None and is_ratio(ion.window) and not line_of(ion.window)


def _words(ion: Ion | None, image: MassImage) -> tuple[str, str]:
    """Return an ion's name, and its m/z and width unless those are its name."""
    if ion is None:
        return "Total ion current", ""
    if isinstance(window := ion.window, Combination) and window.line:
        signal = str(replace(window, line=None))
        return ion.name, signal * (signal != ion.name)
    if not isinstance(window, Window):
        return ion.name, str(window) if ion.is_named and ion.name != str(window) else ""
    is_narrow = image.axis.kind == "mz" and window.half_width < 1e-4 * ion.mz
    width = f"{window.half_width:.3g}"
    if window.ppm is not None or (is_narrow and window.centroid is not None):
        width = f"{window.ppm or 1e6 * window.half_width / ion.mz:.3g} ppm"
    place = f"{image.axis.label} {ion.mz:.{4 if is_narrow else 2}f}"
    width += describe_mobility(
        window.mobility and (round(window.mobility[0], 3), round(window.mobility[1], 3))
    )
    return (ion.name, f"{place} ± {width}") if ion.is_named else (place, f"± {width}")


def _limits(values: Array, percentile: float) -> tuple[float, float]:
    used = values[np.isfinite(values) & (values != 0)]
    if not len(used):
        return 0.0, 1.0
    low = min(float(np.percentile(used, 100 - percentile, method="lower")), 0.0)
    high = max(float(np.percentile(used, percentile, method="higher")), 0.0)
    return low, high if high > low else low + 1
