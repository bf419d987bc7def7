"""The part of saved work that scripts read and write."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.engine.image import MassImage, origin_of
from napari_mspix.formats.sample import grids, sample_image
from napari_mspix.formats.sample.study import SECTIONS, sample_section
from napari_mspix.formats.shared import reading
from napari_mspix.formats.study import combine
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.data.facts import Baseline
from napari_mspix.model.data.planes import planes_text
from napari_mspix.model.data.step import Recipe, Step, unless_settled
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.geometry.affine import distance_to
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import Shape, named_rois
from napari_mspix.model.mz.ion import Normalize, Shown
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.calibration import Calibration
from napari_mspix.processing.replaying import after_steps, closing_too
from napari_mspix.work.recipes import (
    Corrections,
    Drift,
    WithRecipe,
    corrections_in,
    cut_at,
    with_corrections,
    with_step,
)
from napari_mspix.work.signatures import Signature

#: Marks a field that scripts do not set and files do not hold.
_HIDDEN = {"exclude": True}


@dataclass(frozen=True)
class SavedSection(WithRecipe):
    """A section of a study, with its own steps.

    Attributes
    ----------
    region
        Where it lay when the work was saved.
    row
        The group in whose rows it lies, if the study is laid out so.
    """

    name: str
    source: "SavedSource"
    recipe: Recipe = ()
    region: Region | None = field(default=None, compare=False)
    row: str | None = None


@dataclass(frozen=True)
class SavedSource:
    """How to open an image: the arguments of `napari_mspix.open`, or a study's `sections`.

    With neither, it stands for the synthetic sample. `of` makes one from an open image.
    """

    paths: tuple[Path, ...] = ()
    image: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    sections: tuple[SavedSection, ...] = field(default=(), kw_only=True)
    signature: Signature | None = field(default=None, kw_only=True, repr=False, compare=False)
    #: What was done to the image after opening it, which `SavedWork` takes over.
    _steps: Recipe = field(default=(), kw_only=True, repr=False, compare=False, metadata=_HIDDEN)

    def __post_init__(self) -> None:
        paths = self.paths if isinstance(self.paths, list | tuple) else [self.paths]
        object.__setattr__(self, "paths", tuple(map(reading.as_path, paths)))
        if not isinstance(self.options, dict) or {"path", "image", "progress"} & set(self.options):
            raise MassImageError("Its options include one that no format has.")
        if isinstance(planes := self.options.get("plane"), range):  # JSON has no ranges
            object.__setattr__(self, "options", self.options | {"plane": planes_text(planes)})

    @classmethod
    def of(cls, image: MassImage) -> "SavedSource":
        """Return how to open an image again. `SavedWork` takes its corrections from this too."""
        if not isinstance(image, MassImage):
            raise ArgumentError(f"Expected a MassImage, not a {type(image).__name__}.")
        opened, steps = origin_of(image)
        source = source_of(opened)
        return replace(source if opened.closed else signed(source, opened), _steps=steps)


def source_of(opened: MassImage) -> SavedSource:
    """Return how to open an image again, to which no step has been done."""
    if isinstance(opener := opened.opener, reading.Opener):
        paths = opener.target if isinstance(opener.target, tuple) else (opener.target,)
        return SavedSource(paths, opener.image, dict(opener.options))
    if isinstance(study := opened.source, StudySource):
        origins = ((member.name, *origin_of(member.image)) for member in study.members)
        sections = (
            SavedSection(name, source_of(first), steps, row=row)
            for (name, first, steps), row in itertools.zip_longest(origins, study.groups)
        )
        return SavedSource(sections=tuple(sections))
    if opened.format != "sample":
        raise MassImageError(f"{opened.path}: the image is only in memory; write it out first.")
    return SavedSource(image=opened.metadata.get("sample_section", 0))


def signed(source: SavedSource, opened: MassImage) -> SavedSource:
    """Return an image's source with what will tell that it is still the same. It reads a little."""
    if isinstance(study := opened.source, StudySource):
        sections, files = [], dict[MassImage, SavedSource]()
        for own, member in zip(source.sections, study.members, strict=True):
            if (file := origin_of(member.image)[0]) not in files:
                files[file] = signed(own.source, file)
            sections.append(replace(own, source=files[file], region=member.region))
        return replace(source, sections=tuple(sections))
    with contextlib.suppress(MassImageError):  # work on a file that has gone is still worth saving
        return replace(source, signature=Signature.of(opened.source)) if source.paths else source
    return source


@dataclass(frozen=True)
class KeptIon:
    """An ion image that has its own layer.

    Attributes
    ----------
    selection
        A window, or the name of a channel.
    color
        The name of a colormap, or a colour such as ``"#ff8000"``.
    normalize
        What its layer and its picture in a figure are divided by. Tables use the work's.
    """

    name: str
    selection: Shown
    color: str
    normalize: Normalize = None
    contrast_limits: tuple[float, float] | None = None
    visible: bool = True


@dataclass(frozen=True)
class SavedWork:
    """Everything needed to pick up where one left off. Windows are on the calibrated axis.

    Attributes
    ----------
    selection, normalize
        The ion that is shown, or None for the total-ion image; and what tables are divided by.
    calibration
        From the axis of the source, as it opens.
    alignment
        That of one picture. For a study, see `pictures`.
    drift
        The `references` and `ppm` of `correct_drift`, which comes after the calibration.
    groups, subjects, batches
        Those of the sections of a study, for `compare_groups`.
    baseline
        The `method`, `half_width` and `smoothing` of `remove_baseline`, which comes first.
    recipe
        Every step that `open` does, including the baseline, calibration and drift above.
    """

    source: SavedSource
    selection: Shown | None = None
    normalize: Normalize = None
    ions: tuple[KeptIon, ...] = ()
    shapes: tuple[Shape, ...] = ()
    calibration: Calibration | None = None
    alignment: Alignment | None = None
    drift: Drift | None = field(default=None, kw_only=True)
    groups: dict[str, str] = field(default_factory=dict, kw_only=True)
    baseline: Baseline | None = field(default=None, kw_only=True)
    recipe: Recipe = field(default=(), kw_only=True)
    subjects: dict[str, str] = field(default_factory=dict, kw_only=True)
    batches: dict[str, str] = field(default_factory=dict, kw_only=True)
    #: The three as the recipe last gave them, to tell which of the two `replace` has changed.
    _corrections: Corrections = field(
        default=(None, None, None), kw_only=True, repr=False, compare=False, metadata=_HIDDEN
    )
    #: Gives the ROIs of work from the window, which are not all shapes.
    _rois: Callable[["SavedWork", MassImage], dict[str, Roi]] | None = field(
        default=None, kw_only=True, repr=False, compare=False, metadata=_HIDDEN
    )
    _pictures: Callable[["SavedWork", MassImage], dict[str, Alignment]] | None = field(
        default=None, kw_only=True, repr=False, compare=False, metadata=_HIDDEN
    )

    _cells: Callable[["SavedWork", MassImage], dict[str, Any] | None] | None = field(
        default=None, kw_only=True, repr=False, compare=False, metadata=_HIDDEN
    )

    def __post_init__(self) -> None:
        for name, kind in (("ions", KeptIon), ("shapes", Shape), ("recipe", Step)):
            given = getattr(self, name)
            items = tuple(given) if isinstance(given, Iterable) else (None,)
            if not all(isinstance(item, kind) for item in items):
                raise ArgumentError(f"{name} must be a list of {kind.__name__}, not {given!r:.60}.")
            object.__setattr__(self, name, items)
        for name, kinds in (
            ("source", SavedSource),
            ("calibration", Calibration | None),
            ("alignment", Alignment | None),
            ("drift", tuple | None),
            ("groups", dict),
            ("subjects", dict),
            ("batches", dict),
            ("baseline", tuple | None),
        ):
            if not isinstance(given := getattr(self, name), kinds):
                raise ArgumentError(f"{given!r:.60} cannot be the {name} of saved work.")
        recipe = (
            functools.reduce(with_step, self.recipe, steps)
            if (steps := self.source._steps)
            else self.recipe
        )
        try:
            baseline = None if self.baseline is None else Baseline(*self.baseline[:3])
            given = baseline, self.calibration, self.drift
            recipe = with_corrections(recipe, given, self._corrections)
        except (TypeError, ValueError):
            raise MassImageError(f"{self.drift!r:.60} cannot be the drift of saved work.") from None
        found = corrections_in(recipe)
        vars(self).update(zip(("baseline", "calibration", "drift"), found, strict=True))
        vars(self).update(recipe=recipe, _corrections=found, source=replace(self.source, _steps=()))

    def open(self, *, progress: Progress | None = None) -> MassImage:
        """Open the source and do the recipe. It warns if a file now holds another image."""
        return open_with(self.source, self.recipe, progress)

    def rois(self, image: MassImage) -> dict[str, Roi]:
        """Return all ROIs by name, segments and tissue included, for the image that `open` gave."""
        return named_rois(self.shapes) if self._rois is None else self._rois(self, image)

    def pictures(self, image: MassImage) -> dict[str, Alignment]:
        """Return each section's aligned picture, for the image that `open` gave."""
        if self._pictures is not None:
            return self._pictures(self, image)
        if (own := self.alignment) is None or own.path is None:
            return {}
        points, regions = own.mass_points or ((0, 0),), image.sections
        return {min(regions, key=lambda name: distance_to(regions[name], points)): own}

    def cells(self, image: MassImage) -> dict[str, Any]:
        """Return its mask as the ``labels``, ``alignment`` and ``spillover`` of `cell_table`."""
        if (found := self._cells and self._cells(self, image)) is None:
            raise MassImageError("This work has no mask of cells.")
        return found


def open_with(source: SavedSource, recipe: Recipe, progress: Progress | None) -> MassImage:
    """Open a source and do some steps. Closing the result closes all that it reads from."""
    first, number = stage(progress, 0, 0.3 if recipe else 1), source.image
    with contextlib.ExitStack() as on_failure, unless_settled(recipe):
        if source.sections:
            image = _open_study(source.sections, first)
        elif source.paths:
            image = reading.open(source.paths, image=number, progress=first, **source.options)
        elif number == grids.NUMBER:
            image = grids.sample_grids()
        else:
            image = sample_section(number) if 0 < number <= len(SECTIONS) else sample_image()
        on_failure.enter_context(image)
        if source.signature and (difference := source.signature.difference(image.source)):
            warn(
                image.path,
                f"this is not the image that the work was saved with: {difference}. Check its "
                "ROIs and steps, or put the right file back. A newer napari-mspix may also read "
                "more of the same file.",
            )
        result = (
            closing_too(after_steps(image, recipe, stage(progress, 0.3, 1)), image)
            if recipe
            else image
        )
        on_failure.pop_all()
    return result


def rows_of(sections: Iterable[SavedSection]) -> dict[str, str]:
    """Return the `groups` of `combine`."""
    return {section.name: section.row for section in sections if section.row is not None}


def _open_study(sections: tuple[SavedSection, ...], progress: Progress | None) -> MassImage:
    """Open all sections or none, since without one the others' ROIs would lie elsewhere."""
    missing = [(path, s.name) for s in sections for path in s.source.paths if not path.exists()]
    if missing:
        (path, name), others = missing[0], "".join(f", as is {path}" for path, _ in missing[1:5])
        raise MassImageError(
            f"{path}: the file of the section {name!r} is missing{others}. Put it back, or beside "
            "the saved work. The window also offers to find it, or to go on without it."
        )
    if len({section.name for section in sections}) < len(sections):
        raise MassImageError("Each section of a study needs a name of its own.")
    with contextlib.ExitStack() as opened:
        images, slides = {}, list[tuple[object, MassImage]]()
        for done, section in enumerate(sections):
            part = stage(progress, done / len(sections), (done + 1) / len(sections))
            # The pieces of one slide share its files, and the steps before the cut.
            before, after = cut_at(section.recipe)
            known = (image for key, image in slides if after and key == (section.source, before))
            if (image := next(known, None)) is None:
                image = opened.enter_context(open_with(section.source, before, part))
                slides += [((section.source, before), image)] * bool(after)
            images[section.name] = (
                opened.enter_context(after_steps(image, after, part)) if after else image
            )
        study = combine(images, groups=rows_of(sections))
        study.source.on_close.append(opened.pop_all().close)
    return study
