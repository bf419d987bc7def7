"""Opening what a user has dropped or chosen: as a study or not, which image of a file, and how."""

import contextlib
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QTimer

from napari_mspix.engine.image import MassImage
from napari_mspix.formats import lines, table
from napari_mspix.formats.channel_tiff import images_in
from napari_mspix.formats.imc import acquisition_name
from napari_mspix.formats.laser import pairing
from napari_mspix.formats.shared import reading
from napari_mspix.formats.shared.tables.numerals import readings
from napari_mspix.model.data.planes import planes_text
from napari_mspix.model.errors import Cancelled, MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.plugin import host
from napari_mspix.plugin.host import wait_for
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.layers.images import Viewer
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import PANEL
from napari_mspix.session import studies
from napari_mspix.work import storage
from napari_mspix.work.document import distinct_name
from napari_mspix.work.records import SavedSource

_PATTERNS = dict.fromkeys(pattern for reader in table.READERS for pattern in reader.patterns)
_PATTERNS |= dict.fromkeys(f"*{suffix}" for suffix in table.TIFF.suffixes)
IMAGE_KINDS = (
    f"Mass images and saved work ({' '.join(_PATTERNS)} *{storage.WORK_SUFFIX});;All files (*)"
)
_PARTNER_KINDS = "Tables and TOFWERK runs (*.csv *.tsv *.txt *.h5)"
STUDY, APART = "One study", "Separate images"
_GATHER_MILLISECONDS = 60
#: These say how scans become pixels, which no file of line scans opens rightly without.
_LINE_OPTIONS = {"scan_speed_um_s", "line_spacing_um", "serpentine", "width"}

_Z = re.compile(r"\bz = -?\d+")

_gathered: list[str] = []


def gather(viewer: Viewer, path: str | list[str]) -> None:
    """Open a path in a moment. napari hands over the files of one drop one by one."""
    if isinstance(path, list):  # the user has asked for a stack
        _ask_and_open(viewer, path, {}, always=False)
        return
    if not _gathered:
        QTimer.singleShot(_GATHER_MILLISECONDS, partial(_open_gathered, viewer, 1))
    _gathered.append(path)


def open_chosen(viewer: Viewer, paths: Sequence[str]) -> None:
    """Open images and saved work. Of several images, ask once whether they are a study."""
    works = [path for path in paths if storage.is_saved_work(path)]
    for path in works:
        with opening.telling_the_user(viewer):
            opening.restore(viewer, Path(path))
    found: dict[Path, table.Reader] = {}
    for path in (path for path in paths if path not in works):
        with opening.telling_the_user(viewer):
            reader, image = reading.identify(path)  # an imzML and its ibd are one image
            found[image] = reader
    with opening.telling_the_user(viewer):
        folders = [path for path, kind in found.items() if kind is table.TIFF and path.is_dir()]
        is_one_folder, found = len(folders) == len(found) == 1, _one_for_each_image(found)
        runs = _lines_of_one_image(
            [path for path, kind in found.items() if kind is table.LINE_SCANS]
        )
        images: list[Any] = [runs] * bool(runs) + [path for path in found if path not in runs]
        question = (
            f"Are these {len(images)} files the sections of one study?\n\n"
            "A study has one colour scale and one table, and its groups can be compared."
        )
        is_several = len(images) > 1 and not runs
        if is_several and (is_one_folder or host.ask_which(question, [STUDY, APART]) == STUDY):
            _open_as_study(viewer, found)
            return
        space = link_of(viewer).workspace
        for image in images:
            _ask_and_open(viewer, image, {}, always=False)
        space.offers_study &= len(images) == 1
        space.changed.emit()


def _one_for_each_image(found: dict[Path, table.Reader]) -> dict[Path, table.Reader]:
    """A folder of TIFFs stands for its files, and a TOFWERK file for its laser log too."""

    def look(_: Progress) -> dict[Path, table.Reader]:
        runs = (path for path, reader in found.items() if reader is table.TOFWERK)
        logs = {pairing.partner_of(path, "trace") for path in runs if pairing.kind_of(path)}
        return {
            file: reader
            for path, reader in found.items()
            for file in (images_in(path) if reader is table.TIFF and path.is_dir() else [path])
            if file not in logs
        }

    is_plain = {table.TIFF, table.TOFWERK}.isdisjoint(found.values())
    return found if is_plain else wait_for("Reading", look)


def _open_as_study(viewer: Viewer, found: dict[Path, table.Reader]) -> None:
    """Import options are asked for once for each format."""
    firsts, chosen = {reader.module_name: path for path, reader in reversed(found.items())}, {}
    firsts.pop(table.LASER.module_name, None)  # each log has a trace of its own
    for name, path in firsts.items():
        if (options := ask(path, {}, always=False, offers_stack=False)) is None:
            return
        chosen[name] = options.pop("image", 0), options

    def source(path: Path, name: str) -> SavedSource:
        image, options = chosen.get(name) or (0, _with_partner(path, {}))
        if firsts.get(name, path) != path:
            has_log = bool(options.get("log"))
            options = {key: own for key, own in options.items() if key not in table.OF_ONE_RUN}
            options = _with_partner(path, options) if has_log else options
        return SavedSource((path,), image, options)

    sources = [source(path, reader.module_name) for path, reader in found.items()]
    space, study = link_of(viewer).workspace, studies.study_of(sources)
    space.view[PANEL] = "sections"
    if not studies.take_over(space, study):
        opening.open_study(viewer, study)


def has_options(image: MassImage) -> bool:
    opener = image.opener
    return isinstance(opener, reading.Opener) and any(
        option.caption or option.name == "image" for option in opener.reader.options
    )


def reopen(viewer: Viewer, image: MassImage) -> None:
    """Open an image's file again beside it, with other options."""
    opener = image.opener
    if isinstance(opener, reading.Opener):
        _ask_and_open(viewer, opener.target, {**opener.options, "image": opener.image}, always=True)


def ask(
    path: reading.Paths, options: dict[str, Any], always: bool, offers_stack: bool = True
) -> dict[str, Any] | None:
    """Show the import dialog, if there is something to ask, and return the chosen options."""
    first: Any = path[0] if isinstance(path, list | tuple) else path
    format, found = reading.identify(first)
    if format is table.LASER:
        options = _with_partner(found, options)
    elif format is table.TOFWERK and not options:
        options = wait_for(f"Reading {found.name}", lambda _: _log_beside(found))
    given = {name: value for name, value in options.items() if name != "image"}
    images = wait_for(
        f"Reading {found.name}",
        lambda progress: reading.list_images(path, progress=progress, **given),
    )
    names = {option.name for option in format.options if option.caption}
    if format is table.LINE_SCANS:
        names -= wait_for(f"Reading {found.name}", lambda _: _needless(path))
    elif format is table.LASER:
        names -= {"log", "trace"} - set(options)  # one of the two is the file that was opened
    elif format is table.TOFWERK:
        names -= format.module.needless_options(found)
    if not (always or len(images) > 1 or (names & _LINE_OPTIONS and not options.get("log"))):
        return options
    offered = [option for option in format.options if option.name in names]
    dialog = ImportDialog(found, images, offered, options, offers_stack)
    return {**given, **dialog.options()} if dialog.ask() else None


class ImportDialog(parts.Form):
    """The options that are `offered`, and a choice of `images` if there are several."""

    def __init__(
        self,
        path: Path,
        images: Sequence[str],
        offered: list[table.Option],
        options: dict[str, Any],
        offers_stack: bool = True,
    ) -> None:
        super().__init__(f"Import {path.name}")
        self.controls: dict[str, Any] = {}
        self._n_images, self._planes = len(images), _z_planes(images) if offers_stack else {}
        together = "All z planes, as a stack"
        if offers_stack and path.suffix.lower() == ".mcd":
            together = "All acquisitions, as a study"
            for number, title in enumerate(images):
                self._planes[distinct_name(acquisition_name(title), self._planes)] = number
        if len(images) > 1:
            self._add("image", "Image", parts.choice())
            choices = [*images, *[together] * (len(self._planes) > 1)]
            parts.set_choices(self.controls["image"], choices, options.get("image", 0))
        self._optional = {option.name for option in offered if option.unset}
        self._signed = {option.name for option in offered if option.is_signed}
        for option in sorted(offered, key=lambda option: (not option.choices, option.kind is bool)):
            value, caption = options.get(option.name), option.caption or ""
            if option.choices:
                self._add(option.name, caption, parts.choice(option.choices))
                self.controls[option.name].value = value or option.choices[0]
            elif option.kind is bool:
                self._add(option.name, "", widgets.CheckBox(text=caption, value=bool(value)))
            elif option.kind in (str, Path) or option.is_signed:
                text = "" if value is None else str(value)
                text = planes_text(value) if isinstance(value, range) else text
                self._add(option.name, caption, line := widgets.LineEdit(value=text))
                line.native.setPlaceholderText(option.unset)
            else:
                box = parts.number(value or 0, 0, 10**7, 1 if option.kind is int else 0.01)
                box.native.setSpecialValueText(option.unset)
                self._add(option.name, caption, box)
        if "scan_speed_um_s" in self.controls:
            self.add("", parts.note("Without a speed and a spacing, the image opens in pixels."))

    def options(self) -> dict[str, Any]:
        values = {name: control.value for name, control in self.controls.items()}
        if values.get("image") == self._n_images:
            values["image"] = self._planes
        values = {name: v or None if name in self._optional else v for name, v in values.items()}
        return values | {name: _number(values[name]) for name in self._signed if values[name]}

    def _add(self, name: str, caption: str, control: Any) -> None:
        self.controls[name] = control
        self.add(caption, control)


def _number(text: str) -> float:
    if not (found := readings(text)):
        raise MassImageError(f"{text!r} is not a number.")
    return min(found.values(), key=abs)  # nobody types a thousands separator


def _with_partner(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Name a log's trace or a trace's log, so that saved work finds it among later files."""
    if (kind := pairing.kind_of(path)) is None or options.get(other := pairing.other_kind(kind)):
        return options
    found = wait_for(f"Reading {path.name}", lambda _: pairing.partner_of(path, kind))
    if found is None:
        host.ask_which(f"Which {pairing.TITLES[other]} belongs to {path.name}?", ["Choose…"])
        parent: Any = host.main_window()
        if (found := parts.ask_open_path(parent, path, _PARTNER_KINDS)) is None:
            raise Cancelled
    return options | {other: found.name if found.parent == path.parent else str(found)}


def _log_beside(path: Path) -> dict[str, Any]:
    found = pairing.kind_of(path) and pairing.partner_of(path, "trace")
    return {"log": found.name} if found else {}


def _z_planes(images: Sequence[str]) -> dict[str, int]:
    """Return, by name, the numbers of the images that differ from the first only in z."""
    found = ((_Z.search(title), _Z.sub("", title)) for title in images)
    return {z[0]: n for n, (z, rest) in enumerate(found) if z and rest == _Z.sub("", images[0])}


def _needless(path: reading.Paths) -> set[str]:
    """Return the line-scan options that mean nothing for these runs."""
    paths: Any = path if isinstance(path, list | tuple) else [path]
    found = tuple(reading.identify(item)[1] for item in paths)
    summary = lines.describe(found if len(found) > 1 else found[0])
    needless = set(_LINE_OPTIONS) if summary.has_positions else set()
    if summary.n_lines > 1:
        needless.add("width")
    return needless if summary.has_both_spectra else needless | {"spectra"}


def _open_gathered(viewer: Viewer, count: int) -> None:
    if len(_gathered) > count:  # they are still coming
        QTimer.singleShot(_GATHER_MILLISECONDS, partial(_open_gathered, viewer, len(_gathered)))
        return
    paths, _gathered[:] = list(_gathered), []
    open_chosen(viewer, paths)


def _lines_of_one_image(paths: list[Path]) -> list[Path]:
    """Return the runs among some paths, if they are several and none is an image by itself."""
    suffixes = [suffix for format in table.RUNS for suffix in format.suffixes]
    runs = [path for path in paths if path.suffix.lower() in suffixes]
    with contextlib.suppress(MassImageError):  # opening them will say what is wrong
        if len(runs) < 2 or wait_for("Reading", lambda _: lines.describe(runs[0])).stands_alone:
            return []
    return runs


def _ask_and_open(
    viewer: Viewer, path: reading.Paths, options: dict[str, Any], always: bool
) -> None:
    with opening.telling_the_user(viewer):
        if (chosen := ask(path, options, always)) is not None:
            opening.add_layers(viewer, opening.open_path(viewer, path, chosen))
