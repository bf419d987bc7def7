"""Opening a file of any format."""

import hashlib
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

from napari_mspix.engine.cache.maps import allow_many_files
from napari_mspix.engine.image import MassImage, doubted
from napari_mspix.formats import table
from napari_mspix.formats.shared.folders import contents
from napari_mspix.model import long_paths
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError, naming, overheard_warnings
from napari_mspix.model.mz.axis import declared
from napari_mspix.model.progress import Progress

PathLike: TypeAlias = str | os.PathLike[str]
#: One file or folder, or several runs that are the lines of one image.
Paths: TypeAlias = PathLike | Sequence[PathLike]

#: How many of a folder's files are looked at, for an error that names one.
_MOST_SOUGHT = 50


@checked
def open(
    path: Paths,
    *,
    image: int = 0,
    axis: Literal["mz", "time"] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> MassImage:
    """Open a mass image of any supported format, without loading it.

    Parameters
    ----------
    path
        A file or folder, or a list of runs that are the lines of one image. Formats are told
        apart by content.
    image
        Which image, where `list_images` gives several.
    axis
        ``"time"`` if the values are flight times, in any unit, or ``"mz"``; whatever the file says.
    progress
        Called with the fraction done; raise from it to cancel.
    **options
        The format's own options, which the manual lists with each format.

    Examples
    --------
    >>> with open("scan.mspix") as image:  # doctest: +SKIP
    ...     sodium = image.ion_image(Window.around(22.99, da=0.1)).compute()
    """
    opener = Opener(*_identify_all(path), image, options | ({"axis": axis} if axis else {}))
    with overheard_warnings() as doubts:
        opened = MassImage(opener(progress=progress), opener)
    return doubted(opened, doubts)


@dataclass(frozen=True)
class Opener:
    """How an image was opened. It pickles small, and calling it opens the source again."""

    reader: table.Reader
    path: Path
    #: `path` itself, or the runs that were opened together.
    target: Path | tuple[Path, ...]
    image: int
    options: dict[str, Any]

    def __call__(self, progress: Progress | None = None) -> Source:
        function, options = self.reader.module.open_source, dict(self.options)
        kind = options.pop("axis", None)
        table.check_options(self.path, self.reader.title, function, options)
        if "image" in table.option_names(function):
            options = {**options, "image": self.image}
        else:
            choose_image(self.path, self.image, 1)
        allow_many_files()
        with naming(self.path):
            source: Source = function(self.target, progress=progress, **options)
        if kind is not None:
            _declare(source, kind)
        return source


def _declare(source: Source, kind: Literal["mz", "time"]) -> None:
    """What is cached of a spectrum depends on its kind, so the image gets a cache of its own."""
    info = source.info
    try:
        if info.own_mz and info.axis.uncalibrated is not None and kind == "time":
            raise MassImageError("its points have their own m/z, whose flight times it lacks.")
        axis = declared(info.axis, kind)
    except MassImageError as error:
        source.close()
        raise MassImageError(f"{info.path}: {error}") from None
    if axis is not info.axis:
        known = info.fingerprint
        key = known and hashlib.sha256(f"{known.key} {kind}".encode()).hexdigest()[:32]
        source.info = replace(info, axis=axis, fingerprint=known and replace(known, key=key or ""))


@checked
def list_images(path: Paths, *, progress: Progress | None = None, **options: Any) -> list[str]:
    """Describe each image in a file. Open number k with ``open(path, image=k)``."""
    reader, found, target = _identify_all(path)
    options.pop("axis", None)
    table.check_options(found, reader.title, reader.module.open_source, options)
    lister = getattr(reader.module, "list_images", None)
    if reader is table.UNREADABLE:
        reader.module.open_source(found)
    if lister is None:
        return [found.name]
    wanted = {name: options[name] for name in table.option_names(lister) if name in options}
    with naming(found):
        return list(lister(target, progress=progress, **wanted))


def locate(path: PathLike) -> tuple[table.Reader, Path] | None:
    """Return the reader of a path and what it should open, or None if the path is not ours."""
    given = as_path(path)
    is_folder, suffix = given.is_dir(), given.suffix.lower()
    for reader in table.READERS:
        likely = reader.folders if is_folder else suffix in reader.suffixes
        if likely and (found := reader.module.locate(given)) is not None:
            return reader, found
    return None


def identify(path: PathLike) -> tuple[table.Reader, Path]:
    """Do what `locate` does, but raise for a path that is missing or not ours."""
    given = as_path(path)
    with naming(given):
        given.stat()
        if given.is_file():
            given.open("rb").close()  # say "permission denied" rather than "unknown format"
        elif not given.is_dir():
            raise MassImageError(f"{given}: this is neither a file nor a folder.")
        found = locate(given)
        if found is None or found[0] is table.LINE_SCANS:
            _check_lines_readable(given if found is None else found[1])
        if found is None:
            inside = itertools.islice(contents(given).values(), _MOST_SOUGHT)
            if first := next((path for path in inside if locate(path)), None):
                raise MassImageError(
                    f"{given}: this folder is no image; open one in it, such as {first.name}."
                )
            table.UNREADABLE.module.explain(given)
            titles = ", ".join(reader.title for reader in table.READERS[:-1])
            raise MassImageError(f"{given}: this is not a mass image in a known format ({titles}).")
    return found


def _check_lines_readable(folder: Path) -> None:
    """A line that cannot be read would pass for some other file, and be left out of its image."""
    paths = list(contents(folder).values())
    runs = (path for path in paths if path.suffix.lower() in table.LINE_SCANS.suffixes)
    for path in [*paths, *(own for run in runs for own in contents(run).values())]:
        if path.suffix.lower() in table.LINE_SCANS.suffixes and path.is_file():
            path.open("rb").close()


def as_path(path: PathLike) -> Path:
    """Return an absolute path, so that changing the working folder cannot break an image."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise MassImageError(f"Expected the path of a file or folder, not {path!r}.")
    given = Path(os.fsdecode(path)).expanduser()
    return long_paths.unlimited(given.resolve() if given.name in ("", "..") else given.absolute())


def choose_image(path: Path, image: int, count: int) -> int:
    """Check the ``image`` option against the number of images in a file."""
    if not hasattr(image, "__index__") or not 0 <= image < count:
        held = "only image 0" if count == 1 else f"images 0 to {count - 1}"
        raise MassImageError(f"{path}: there is no image {image!r}; it holds {held}.")
    return int(image)


def _identify_all(path: Paths) -> tuple[table.Reader, Path, Path | tuple[Path, ...]]:
    """Return the reader, the path to name in messages, and what to give the reader."""
    given = path if isinstance(path, list | tuple) and path else [path]
    readers, paths = zip(*(identify(cast(PathLike, item)) for item in given), strict=True)
    if len(set(paths)) == 1:
        return readers[0], paths[0], paths[0]
    if set(readers) != {table.LINE_SCANS}:
        raise MassImageError(f"{paths[0]}: only line scans can be opened together as one image.")
    return table.LINE_SCANS, paths[0].parent, paths
