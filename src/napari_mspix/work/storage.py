"""Saved work as a JSON file."""

import contextlib
import re
from pathlib import Path

from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.formats.shared.text import marked_encoding, read_json, to_json
from napari_mspix.model.errors import ArgumentError, MassImageError, naming
from napari_mspix.model.limits import check_limit, check_range
from napari_mspix.work import migration, version1, version2, version3
from napari_mspix.work.document import Work
from napari_mspix.work.records import SavedWork
from napari_mspix.work.version1 import MARKER

WORK_SUFFIX = ".mspix.json"
_NEWEST = 3
_MAX_BYTES = 2**28
_SNIFFED_BYTES = 2**20


def save_work(work: SavedWork, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write saved work, whose name should end in `WORK_SUFFIX`, and return its path.

    Over a file from the window, it changes only what a `SavedWork` holds, so that segments, the
    mass list and any other images stay.

    Examples
    --------
    >>> save_work(SavedWork(SavedSource.of(image)), "scan.mspix.json")  # doctest: +SKIP
    """
    target, held = as_path(path), None
    if not isinstance(work, SavedWork):
        raise ArgumentError(f"Expected a SavedWork, not a {type(work).__name__}.")
    if overwrite and is_saved_work(target):
        with contextlib.suppress(MassImageError):  # what is damaged has nothing to keep
            held = _read(target)
    if isinstance(held, Work):
        documents = list(held.documents)
        same = [n for n, document in enumerate(documents) if document.source == work.source]
        if same:
            number = held.current if held.current in same else same[0]
            documents[number] = migration.updated(documents[number], work)
            return write_work(Work(tuple(documents), number), target, overwrite=True)
    return write_work(Work((migration.as_document(work),)), target, overwrite)


def load_work(path: PathLike, *, image: int | None = None) -> SavedWork:
    """Read saved work. Its files are looked for relative to it first, then where they were.

    Of several images, this is the one that the explorer showed, or else number `image`.

    Examples
    --------
    >>> image = load_work("scan.mspix.json").open()  # doctest: +SKIP
    """
    work = _read(as_path(path))
    if isinstance(work, SavedWork):
        check_range("image", image or 0, 0)
        return work
    number = check_range("image", work.current if image is None else image, len(work.documents) - 1)
    return migration.as_saved_work(work.documents[number])


def write_work(work: Work, path: Path, overwrite: bool, home: Path | None = None) -> Path:
    """Write whole documents. `home` is the folder that the file will be moved to, if any."""
    if path.is_file() and overwrite and not is_saved_work(path):
        raise MassImageError(f"{path}: this file is not saved work, so it is not replaced.")
    record = version3.to_record(work, home or path.parent)
    lines = ",\n".join(f'  "{key}": {to_json(value)}' for key, value in record.items())
    with staged(path, overwrite) as partial:
        partial.write_text(f"{{\n{lines}\n}}\n", encoding="ascii")
        _read(partial)  # what would not load again must not replace what does
    return path


def read_work(path: Path) -> Work:
    """Read whole documents, from any version."""
    work = _read(path)
    return work if isinstance(work, Work) else Work((migration.as_document(work),))


def is_saved_work(path: PathLike) -> bool:
    """Return whether a file is saved work, judged quickly by its content. It never raises."""
    try:
        if not (file := as_path(path)).is_file():
            return False
        with file.open("rb") as stream:
            head = stream.read(_SNIFFED_BYTES)
    except (OSError, MassImageError):
        return False
    text = head.decode(marked_encoding(head) or "utf-8", errors="replace")
    return text.lstrip().startswith("{") and re.search(rf'"{MARKER}"\s*:', text) is not None


def _read(file: Path) -> SavedWork | Work:
    with naming(file):
        check_limit(file, "bytes", file.stat().st_size, _MAX_BYTES)
        record = read_json(file)
    if not (version := re.fullmatch(r"(\d{1,9})(\.\d+)*", str(record.get(MARKER)))):
        raise MassImageError(f"{file}: this is not work saved by napari-mspix.")
    too_new = MassImageError(
        f"{file}: it is saved work of version {version[0]}, and this napari-mspix reads up to "
        f"version {_NEWEST}.0; update napari-mspix."
    )
    if (major := int(version[1])) > _NEWEST:
        raise too_new
    try:
        if major < 2:
            return version1.from_record(record, file.parent)
        return version3.from_record(
            version2.migrated(record) if major == 2 else record, file.parent
        )
    except MassImageError as error:
        if major == _NEWEST and version[0].strip(".0") != str(_NEWEST):
            raise too_new from None
        raise MassImageError(f"{file}: the saved work is damaged. {error}") from None
