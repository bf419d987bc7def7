"""The part of saved work that scripts read and write."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.views import View
from napari_mspix.formats.sample import sample_image
from napari_mspix.formats.sample.study import SECTIONS, sample_section
from napari_mspix.formats.shared import reading
from napari_mspix.formats.study import combine
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.data.facts import Baseline
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.model.mz.ion import Normalize, Shown
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.calibration import Calibration
from napari_mspix.work.corrections import NONE, Corrected, Corrections, Drift


@dataclass(frozen=True)
class SavedSection(Corrected):
    """A section of a study, with its own corrections."""

    name: str
    source: "SavedSource"
    calibration: Calibration | None = None
    drift: Drift | None = None
    baseline: Baseline | None = None


@dataclass(frozen=True)
class SavedSource:
    """The arguments of `napari_mspix.open`, or a study's `sections`. Or else it is a sample."""

    paths: tuple[Path, ...] = ()
    image: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    sections: tuple[SavedSection, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        paths = self.paths if isinstance(self.paths, list | tuple) else [self.paths]
        object.__setattr__(self, "paths", tuple(map(reading.as_path, paths)))
        if not isinstance(self.options, dict) or {"path", "image", "progress"} & set(self.options):
            raise MassImageError("Its options include one that no format has.")

    @classmethod
    def of(cls, image: MassImage) -> Self:
        """Return how an image was opened."""
        if not isinstance(image, MassImage):
            raise MassImageError(f"Expected a MassImage, not a {type(image).__name__}.")
        if isinstance(opener := image.opener, reading.Opener):
            paths = opener.target if isinstance(opener.target, tuple) else (opener.target,)
            return cls(paths, opener.image, dict(opener.options))
        if isinstance(study := reader_for(image)[0].source, StudySource):
            if any(isinstance(member.image.source, View) for member in study.members):
                raise MassImageError(
                    f"{image.path}: a script changed a section; write it out first."
                )
            return cls(sections=tuple(SavedSection(m.name, cls.of(m.image)) for m in study.members))
        if image.format != "sample":
            raise MassImageError(f"{image.path}: the image is only in memory; write it out first.")
        return cls(image=image.metadata.get("sample_section", 0))


@dataclass(frozen=True)
class KeptIon:
    """An ion image that has its own layer.

    Attributes
    ----------
    selection
        A window, or the name of a channel.
    color
        The name of a colormap, or a colour such as ``"#ff8000"``.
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
        What the explorer shows; no selection is the total-ion image.
    calibration
        From the axis of the source, as it opens.
    drift
        The `references` and `ppm` of `correct_drift`, which comes after the calibration.
    groups
        The group of each section of a study, for `compare_groups`.
    baseline
        The `method`, `half_width` and `smoothing` of `remove_baseline`, which comes first.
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

    def __post_init__(self) -> None:
        for name, kind in (("ions", KeptIon), ("shapes", Shape)):
            given = getattr(self, name)
            items = tuple(given) if isinstance(given, Iterable) else (None,)
            if not all(isinstance(item, kind) for item in items):
                raise MassImageError(
                    f"{name} must be a list of {kind.__name__}, not {given!r:.60}."
                )
            object.__setattr__(self, name, items)
        for name, kinds in (
            ("source", SavedSource),
            ("calibration", Calibration | None),
            ("alignment", Alignment | None),
            ("drift", tuple | None),
            ("groups", dict),
            ("baseline", tuple | None),
        ):
            if not isinstance(given := getattr(self, name), kinds):
                raise MassImageError(f"{given!r:.60} cannot be the {name} of saved work.")
        if self.baseline is not None:
            object.__setattr__(self, "baseline", Baseline(*self.baseline[:3]))

    def open(self, *, progress: Progress | None = None) -> MassImage:
        """Open the source, and apply the baseline, the calibration and the drift, if any."""
        paths, number, options = self.source.paths, self.source.image, self.source.options
        if self.source.sections:
            image = _open_study(self.source.sections, progress)
        elif paths:
            image = reading.open(paths, image=number, progress=progress, **options)
        else:
            image = sample_section(number) if 0 < number <= len(SECTIONS) else sample_image()
        try:
            return _corrected(
                image, Corrections(self.baseline, self.calibration, self.drift), progress
            )
        except BaseException:
            image.close()
            raise


def _corrected(image: MassImage, corrections: Corrections, progress: Progress | None) -> MassImage:
    """Return the image with corrections. Closing that closes all that it reads from."""
    if corrections == NONE:
        return image
    before = _corrected(image, corrections.before_last, progress)
    shown = corrections.make_last(before, progress)
    if reader_for(shown)[0] is not reader_for(before)[0]:
        shown.source.on_close.append(before.close)
    return shown


def _open_study(sections: tuple[SavedSection, ...], progress: Progress | None) -> MassImage:
    """Open all sections or none, since without one the others' ROIs would lie elsewhere."""
    missing = [(path, s.name) for s in sections for path in s.source.paths if not path.exists()]
    if missing:
        (path, name), others = missing[0], "".join(f", as is {path}" for path, _ in missing[1:5])
        raise MassImageError(
            f"{path}: the file of the section {name!r} is missing{others}. Put it back, or beside "
            "the saved work."
        )
    if len({section.name for section in sections}) < len(sections):
        raise MassImageError("Each section of a study needs a name of its own.")
    with contextlib.ExitStack() as opened:
        images = {}
        for done, section in enumerate(sections):
            work = SavedWork(section.source, **section.corrections._asdict())
            part = stage(progress, done / len(sections), (done + 1) / len(sections))
            images[section.name] = opened.enter_context(work.open(progress=part))
        study = combine(images)
        study.source.on_close.append(opened.pop_all().close)
    return study
