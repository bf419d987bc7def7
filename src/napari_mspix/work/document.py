"""The document: everything that a user has made of one image, as one value.

Widgets and layers show it, and ask for another. Saving writes it and nothing else. Windows are on
the calibrated axis, and points are (row, column) in the image's own pixels.
"""

import copy
import itertools
import re
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.analysis.annotation.hits import Annotation
from napari_mspix.analysis.cells.spillover import Spillover
from napari_mspix.analysis.decomposition.fitting import Method
from napari_mspix.analysis.features import Scaling
from napari_mspix.analysis.mass_lists.list_files import ListLayout, ListOrigin
from napari_mspix.chemistry.targets import Target
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import Rows, distance_to, frozen_matrix
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.ion import Normalize, Shown
from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.mz.window import Window, mobility_range
from napari_mspix.work.recipes import WithRecipe
from napari_mspix.work.records import SavedSource
from napari_mspix.work.settings import Settings
from napari_mspix.work.sheets import Sheet, control_among
from napari_mspix.work.standards import Standards

Blending: TypeAlias = Literal[
    "opaque", "translucent", "translucent_no_depth", "additive", "minimum", "multiplicative"
]
#: A peak's m/z and its name; and its 1/K0, if it was split by that.
PeakName: TypeAlias = tuple[float, str] | tuple[float, str, float]
#: Why a document without a source cannot be saved, scripted or run.
ONLY_IN_MEMORY = "The image is only in memory; write it out first, and open that."
IDENTITY: Rows = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def new_key() -> str:
    """Return a name by which the parts of a document refer to one another."""
    return uuid.uuid4().hex[:12]


def distinct_name(name: str, taken: Collection[str]) -> str:
    """Return a name, or else one like it that is not taken. No name gives ``"ROI 1"`` and so on."""
    return next(new for new in names_like(name) if new not in taken)


def names_like(name: str) -> Iterator[str]:
    yield from [name] * bool(name)
    numbered = re.fullmatch(r"(ROI|Segment|Label) \d+", name or "ROI 0")
    stem, first = (numbered[1], 1) if numbered else (name, 2)
    yield from (f"{stem} {number}" for number in itertools.count(first))


@dataclass(frozen=True)
class IonImage:
    """An ion image or, with no window, the total-ion image."""

    window: Shown | None = None
    normalize: Normalize = None
    kind: Literal["ion"] = "ion"

    def label(self, axis_kind: str = "mz") -> str:
        """Return a short name, such as ``"m/z 23 ± 0.1 / TIC"``."""
        name = "TIC" if self.window is None else str(self.window)
        if (centroid := getattr(self.window, "centroid", None)) is not None:
            # Its window is lopsided, and the centre no m/z to quote.
            name = f"{centroid:.7g} peak{describe_mobility(mobility_range(self.window))}"
        if isinstance(self.window, Window):
            name = f"{'m/z' if axis_kind == 'mz' else axis_kind} {name}"
        return name + describe_normalizer(None if is_ratio(self.window) else self.normalize)


@dataclass(frozen=True)
class CurrentIon:
    """The ion image that follows the document's window."""

    kind: Literal["current"] = "current"


@dataclass(frozen=True)
class Fitted:
    """One component of a fit or, with no number, its segments."""

    fit: str
    number: int | None = None
    kind: Literal["fitted"] = "fitted"


@dataclass(frozen=True)
class StoredResult:
    """A component or a segmentation that the source file itself holds."""

    number: int
    kind: Literal["stored"] = "stored"


@dataclass(frozen=True)
class MassError:
    mz: float
    ppm: float
    kind: Literal["mass error"] = "mass error"


@dataclass(frozen=True)
class Drawing:
    """Shapes, which are the ROIs that name this layer."""

    kind: Literal["drawing"] = "drawing"


@dataclass(frozen=True)
class Painting:
    """Painted labels. `matrix` takes their pixels to the image's.

    Labels `of_cells` are a mask, however few. They may lie on a `picture`, by its layer's key,
    or have been drawn from a file `of_outlines`.
    """

    labels: FrozenArray
    matrix: Rows = IDENTITY
    kind: Literal["painting"] = "painting"
    of_cells: bool = False
    picture: str | None = None
    of_outlines: bool = False


@dataclass(frozen=True)
class CellColors:
    """The cells of the mask, each in the colour of its mean of an ion."""

    ion: str
    kind: Literal["cell colours"] = "cell colours"


@dataclass(frozen=True)
class Finding:
    """The arguments of `find_tissue`, and whether its pieces were changed afterwards."""

    threshold: float = 0.5
    invert: bool = False
    is_edited: bool = False


@dataclass(frozen=True)
class Tissue:
    """The pieces of tissue, as labels in the cells of a level. Some have `names` from the user.

    If it was found at another bin, a pixel of that time is `scale` of the image's on a side.
    """

    labels: FrozenArray
    level: int = 0
    finding: Finding = Finding()
    names: tuple[tuple[int, str], ...] = ()
    kind: Literal["tissue"] = "tissue"
    scale: float = 1.0

    @property
    def side(self) -> float:
        """A cell's side, in the image's pixels."""
        return self.scale * (1 << self.level)

    @property
    def matrix(self) -> Rows:
        """What takes its cells to the image's pixels."""
        return frozen_matrix(to_pixels(self.side))


@dataclass(frozen=True)
class Picture:
    """An optical image: one `number` of those in a file. `matrix` takes its pixels to the image's.

    Attributes
    ----------
    aligned_by
        None while it is not aligned.
    owner
        In a study, two opposite corners of the section that it shows.
    optical_points, mass_points
        Any landmarks.
    is_doubtful
        Whether aligning it gave a warning.
    """

    path: Path | None
    matrix: Rows = IDENTITY
    kind: Literal["picture"] = "picture"
    number: int = 0
    aligned_by: Literal["landmarks", "tissue", "instrument", "hand"] | None = None
    owner: Rows = ()
    optical_points: Rows = ()
    mass_points: Rows = ()
    is_doubtful: bool = False

    @property
    def alignment(self) -> Alignment:
        return Alignment(self.optical_points, self.mass_points, self.matrix, self.path, self.number)

    def section(self, regions: Mapping[str, Region]) -> str:
        """Return which of an image's sections it belongs to."""
        points = self.owner or self.mass_points or ((self.matrix[0][2], self.matrix[1][2]),)
        return min(regions, key=lambda name: distance_to(regions[name], points))


@dataclass(frozen=True)
class Landmarks:
    points: Rows = ()
    kind: Literal["landmarks"] = "landmarks"


@dataclass(frozen=True)
class SectionNames:
    """The labels above the sections of a study."""

    kind: Literal["section names"] = "section names"


#: What is computed from the image, and lies exactly on it.
Computed: TypeAlias = IonImage | CurrentIon | Fitted | StoredResult | MassError
Content: TypeAlias = (
    Computed | Drawing | Painting | Tissue | Picture | Landmarks | SectionNames | CellColors
)


@dataclass(frozen=True)
class Look:
    """How a layer is drawn.

    Attributes
    ----------
    name
        None for one that follows from the content.
    color
        The name of a colormap, or a colour such as ``"#ff8000"``.
    limits, fixed
        The intensity scale, and whether it stays. Otherwise it is worked out for each ion and
        level, and limits only come from older saved work, which did not say who had set them.
    """

    name: str | None = None
    color: str = "gray"
    visible: bool = True
    opacity: float = 1.0
    blending: Blending = "translucent"
    gamma: float = 1.0
    limits: tuple[float, float] | None = None
    fixed: bool = False


@dataclass(frozen=True)
class LayerRecord:
    content: Content = field(metadata={"discriminator": "kind"})
    look: Look = Look()
    key: str = field(default_factory=new_key)


@dataclass(frozen=True)
class NamedRoi:
    """An ROI of a layer: its `parts`, which have no name or colour of their own, or its `label`."""

    name: str
    color: str
    layer: str
    parts: tuple[Shape, ...] = ()
    label: int | None = None
    key: str = field(default_factory=new_key)

    @classmethod
    def of(cls, shapes: list[Shape], layer: str) -> Self:
        """Make one ROI of some shapes, with the name and colour of the first."""
        return cls(shapes[0].name, shapes[0].color, layer, tuple(map(as_part, shapes)))

    @property
    def shapes(self) -> list[Shape]:
        return [replace(part, name=self.name, color=self.color) for part in self.parts]

    @cached_property
    def has_area(self) -> bool:
        """Whether it covers pixels. Lines and paths are kept, but are no ROIs to measure."""
        return self.label is not None or any(p.kind not in ("line", "path") for p in self.parts)


def as_part(shape: Shape) -> Shape:
    part = copy.copy(shape)  # checking its vertices again would take as long as reading them
    vars(part).update(name="", color="#000000")
    return part


@dataclass(frozen=True)
class FitRecord(WithRecipe):
    """A fitted model, with the steps that it came after. See `analysis.pca` for its options."""

    method: Method
    windows: tuple[Shown, ...]
    normalize: Normalize
    scaling: Scaling
    level: int
    seed: int
    run_info: dict[str, Any]
    arrays: dict[str, FrozenArray]
    recipe: Recipe = ()
    key: str = field(default_factory=new_key)
    radius: int = 0
    shrinkage: float = 0.0

    @property
    def has_segments(self) -> bool:
        return self.method in ("kmeans", "ssc", "lda")


@dataclass(frozen=True)
class AnnotationRecord(WithRecipe):
    """Hits, with what they were found on. They hold only while the recipe is the same."""

    found: Annotation
    database: str
    recipe: Recipe = ()


@dataclass(frozen=True)
class Tick:
    """A ticked ion: a `row` of a list or a hit, at its true m/z, or else a measured `window`."""

    row: Target | None = None
    window: Shown | None = None


@dataclass(frozen=True)
class Placement:
    """Where the image's layers lie, in the terms of a napari layer."""

    scale: tuple[float, float] = (1.0, 1.0)
    translate: tuple[float, float] = (0.0, 0.0)
    rotate: Rows = ((1.0, 0.0), (0.0, 1.0))
    shear: tuple[float] = (0.0,)
    affine: Rows = IDENTITY
    units: tuple[str, str] = ("pixel", "pixel")

    @classmethod
    def of(cls, pixel_size_um: tuple[float, float] | None) -> Self:
        if pixel_size_um is None:
            return cls()
        height, width = map(float, pixel_size_um)
        return cls((height, width), units=("micrometer", "micrometer"))


@dataclass(frozen=True)
class Document(WithRecipe):
    """One image as the user has it.

    Attributes
    ----------
    source
        None for an image that cannot be opened again, and so cannot be saved.
    layers
        From the bottom to the top.
    placement
        None until the image has been shown; its pixel size then decides.
    window, target
        The chosen ion, and what was typed for it, if anything.
    recipe
        What is done to the source, as it opens.
    pixel
        The one whose spectrum is plotted.
    list_origin, list_layout
        Where the mass list came from, and which of its columns was taken for what.
    groups, subjects, batches
        The sample sheet.
    reference_group
        The one that the others are compared with; by default that of the first section.
    cut_by
        How the tissue was found, if the sections are its pieces.
    ticks
        The ions that were ticked one by one. With None, `Settings.listed` says which are.
    names
        What the user calls some peaks.
    """

    source: SavedSource | None
    layers: tuple[LayerRecord, ...] = ()
    rois: tuple[NamedRoi, ...] = ()
    placement: Placement | None = None
    window: Shown | None = None
    target: Target | None = None
    normalize: Normalize = None
    pixel: tuple[int, int] | None = None
    recipe: Recipe = ()
    mass_list: tuple[Target, ...] = ()
    list_origin: ListOrigin | None = None
    list_layout: ListLayout | None = None
    fits: tuple[FitRecord, ...] = ()
    groups: dict[str, str] = field(default_factory=dict)
    reference_group: str | None = None
    settings: Settings = field(default_factory=Settings)
    annotation: AnnotationRecord | None = None
    ticks: tuple[Tick, ...] | None = None
    names: tuple[PeakName, ...] = ()
    subjects: dict[str, str] = field(default_factory=dict)
    batches: dict[str, str] = field(default_factory=dict)
    cut_by: Finding | None = None
    standards: Standards = field(default_factory=Standards)
    spillover: Spillover | None = None

    @property
    def sheet(self) -> Sheet:
        return Sheet(self.groups, self.subjects, self.batches)

    def with_sheet(self, sheet: Sheet) -> Self:
        """The reference group stays if it is still there, and is otherwise any control."""
        groups, reference = sheet.groups.values(), self.reference_group
        reference = reference if reference in groups else control_among(groups)
        return replace(self, **sheet._asdict(), reference_group=reference)

    @property
    def tissue(self) -> Tissue | None:
        return next((r.content for r in self.layers if isinstance(r.content, Tissue)), None)

    @property
    def pictures(self) -> dict[str, Picture]:
        """The aligned pictures by their layers' keys, from the bottom to the top."""
        found = {r.key: r.content for r in self.layers if isinstance(r.content, Picture)}
        return {key: picture for key, picture in found.items() if picture.aligned_by}

    @property
    def alignment(self) -> Alignment | None:
        """That of the uppermost aligned picture."""
        return next((picture.alignment for picture in reversed(self.pictures.values())), None)

    @property
    def annotated(self) -> Annotation | None:
        """The annotation, unless the image has had other steps since."""
        record = self.annotation
        return record.found if record and self.has_spectra_of(record) else None

    def ordered_groups(self, sections: Iterable[str]) -> dict[str, str]:
        """Return the sections' groups for `compare_groups`, which takes the first as reference."""
        pairs = [(name, self.groups[name]) for name in sections if name in self.groups]
        return dict(sorted(pairs, key=lambda pair: pair[1] != self.reference_group))

    def layer(self, key: str) -> LayerRecord:
        return next(record for record in self.layers if record.key == key)

    def first(self, kind: type) -> LayerRecord | None:
        """Return the lowest layer with some kind of content."""
        return next((record for record in self.layers if isinstance(record.content, kind)), None)

    @property
    def kept(self) -> list[LayerRecord]:
        """The layers of the ions that were kept."""
        ions = (record for record in self.layers if isinstance(record.content, IonImage))
        return [record for record in ions if getattr(record.content, "window", None) is not None]

    @cached_property
    def areas(self) -> list[NamedRoi]:
        return [roi for roi in self.rois if roi.has_area]

    @cached_property
    def tissue_roi(self) -> NamedRoi | None:
        """All of the tissue, which tables take in the place of whole sections."""
        if (record := self.first(Tissue)) is None:
            return None
        name = distinct_name("tissue", {roi.name for roi in self.areas})
        return NamedRoi(name, "#ffffff", record.key, key=record.key)

    @cached_property
    def lines(self) -> list[NamedRoi]:
        return [roi for roi in self.rois if not roi.has_area]

    def with_layer(self, record: LayerRecord) -> Self:
        """Replace the layer that has this key, or else add it: above the images, below the rest."""
        layers = list(self.layers)
        keys = [other.key for other in layers]
        if record.key in keys:
            layers[keys.index(record.key)] = record
        else:
            computed = [n for n, other in enumerate(layers) if isinstance(other.content, Computed)]
            is_image = isinstance(record.content, Computed)
            layers.insert(max(computed, default=-1) + 1 if is_image else len(layers), record)
        return replace(self, layers=tuple(layers))

    def with_look(self, key: str, **changes: Any) -> Self:
        record = self.layer(key)
        return self.with_layer(replace(record, look=replace(record.look, **changes)))

    def with_settings(self, **changes: Any) -> Self:
        return replace(self, settings=replace(self.settings, **changes))

    def without_layers(self, keys: set[str]) -> Self:
        """Remove layers, with their ROIs and any fit that no other layer shows."""
        layers = tuple(record for record in self.layers if record.key not in keys)
        shown = {record.content.fit for record in layers if isinstance(record.content, Fitted)}
        rois = tuple(roi for roi in self.rois if roi.layer not in keys)
        fits = tuple(fit for fit in self.fits if fit.key in shown)
        return replace(self, layers=layers, rois=rois, fits=fits)

    def made(self) -> tuple[object, ...]:
        """Return what would be missed if it were lost, without what merely browsing changes."""
        passing = (CurrentIon, StoredResult, MassError)
        layers = {
            record.key: (record.content, replace(record.look, visible=True))
            for record in self.layers
            if not isinstance(record.content, passing)
            and record.content not in (IonImage(), Drawing())
        }
        axis = self.recipe, self.settings.known_peaks, self.spillover
        names = self.mass_list, self.annotation, self.ticks, self.names
        study = self.source and self.source.sections, self.sheet, self.reference_group
        return layers, self.rois, self.placement, axis, names, study, self.standards


@dataclass(frozen=True)
class Work:
    """The documents of all open images, and which of them the explorer shows."""

    documents: tuple[Document, ...]
    current: int = 0
