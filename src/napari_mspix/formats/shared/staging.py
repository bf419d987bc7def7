"""Writing so that nothing is lost: everything is made in a hidden folder, then renamed.

The folder sits beside the target and holds ``new/``, ``old/`` and a lock. One that is not
locked was left by a writer that died; the next write to that place clears it away, and first
puts back any old files that it had moved aside. On a disk without locks, it waits a day for that.
"""

import contextlib
import errno
import gc
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from napari_mspix.engine.cache import describe_size
from napari_mspix.engine.cache.locks import FolderLock, is_abandoned
from napari_mspix.model import long_paths
from napari_mspix.model.causes import PARTIAL
from napari_mspix.model.data import open_sources
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError, naming

_PREFIX, _SUFFIX = ".napari-mspix-", PARTIAL
#: What systems leave in folders, and no format means.
_LITTER = (".ds_store", "thumbs.db", "desktop.ini")
#: What a folder must be if it is to be replaced, in words and as a test.
FolderKind = tuple[str, Callable[[Path], bool]]


@contextlib.contextmanager
def staged(
    target: Path,
    overwrite: bool,
    companions: Sequence[str] = (),
    protect: ImageInfo | None = None,
    kind: FolderKind | None = None,
) -> Iterator[Path]:
    """Yield a path to write in place of `target`; on success it is moved there.

    The files of every image that is open in this process are refused.

    Parameters
    ----------
    companions
        Suffixes of other files that may be written beside it, and are moved with it. An old one
        goes even if no new one takes its place.
    protect
        The image being read. One that was unpickled does not count as open, and needs this.
    kind
        The only folders that may be replaced; by default loose mspix.
    """
    targets = [*(target.with_suffix(suffix) for suffix in companions), target]
    with _staged(targets, overwrite, protect, kind) as partial:
        yield partial


@contextlib.contextmanager
def staged_folder(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write these files in; on success they all go into `folder`.

    The last must be written. Any other files that are in `folder` stay as they are.
    """
    if folder.is_dir():
        with _staged([folder / name for name in names], overwrite, None) as partial:
            yield partial.parent
    else:
        with _staged([folder], False, None) as partial:
            partial.mkdir()
            yield partial


@contextlib.contextmanager
def _staged(
    targets: list[Path], overwrite: bool, protect: ImageInfo | None, kind: FolderKind | None = None
) -> Iterator[Path]:
    target = targets[-1]
    with naming(target):
        if not target.parent.is_dir():
            raise MassImageError(f"{target}: the folder {target.parent} does not exist.")
        _check_not_sources(targets, protect)
        clear_leftovers(target.parent)
        _check_replaceable(targets, overwrite, kind)
        # tempfile would make it private, and on Windows a file keeps that when it is moved out.
        folder = target.parent / f"{_PREFIX}{uuid.uuid4().hex[:8]}{_SUFFIX}"
        folder.mkdir()
        lock = FolderLock(folder / "lock")
        try:
            lock.acquire(timeout=-1)
            (folder / "new").mkdir()
            yield folder / "new" / target.name
            _flush(folder / "new")
            # A target may have appeared, or been opened, meanwhile.
            _check_not_sources(targets, protect)
            _check_replaceable(targets, overwrite, kind)
            _commit(folder, targets)
        finally:
            lock.release()
            _clear(folder)


def check_space(path: Path, size: int, advice: str = "make room, or write less") -> None:
    """Refuse to write `size` bytes at a staged `path` if the disk cannot take them."""
    if size > (free := shutil.disk_usage(path.parent).free):
        raise MassImageError(
            f"{path.name}: it would take {describe_size(size)} but the disk has "
            f"{describe_size(free)} free; {advice}."
        )


def is_litter(name: str) -> bool:
    """Return whether a file in a folder was put there by the system or by an unfinished write."""
    return name.lower() in _LITTER or name.startswith(("._", _PREFIX))


def clear_leftovers(parent: Path) -> None:
    """Undo and delete what killed writers left in a folder."""
    for folder in parent.glob(f"{_PREFIX}*{_SUFFIX}"):
        # A writer makes new/ only once it has the lock. An old/ alone was in use at the end.
        with contextlib.suppress(OSError):
            is_begun = any((folder / name).is_dir() for name in ("new", "old"))
            if is_begun and not folder.is_symlink() and is_abandoned(folder / "lock", [folder]):
                _clear(folder)


def check_not_source(path: Path, protect: ImageInfo | None = None) -> None:
    """Refuse a target that is, holds or lies in the files that any open image is read from."""

    def objection() -> str | None:
        infos = [*([] if protect is None else [protect]), *open_sources.open_infos()]
        return next(filter(None, (_objection(path, info) for info in infos)), None)

    if objection() is not None:
        gc.collect()  # an image that nothing can reach any more is not open
        if (cause := objection()) is not None:
            raise MassImageError(f"{path}: {cause}.")


def _check_not_sources(targets: list[Path], protect: ImageInfo | None) -> None:
    for path in reversed(targets):
        check_not_source(path, protect)


def _objection(path: Path, info: ImageInfo) -> str | None:
    """Say why writing `path` would harm an image, if it would."""
    if info.fingerprint is None:
        return None
    # Unlike `Path.resolve`, this does not raise for a loop of links.
    real = (os.path.realpath(p) for p in (path, info.path, path.parent))
    target, home, folder = (long_paths.unlimited(Path(long_paths.ordinary(p))) for p in real)
    sources, exists = [home, *(file for file, *_ in info.fingerprint.files)], target.exists()
    if any(s.is_relative_to(target) or (exists and _same_file(s, target)) for s in sources):
        return f"the open image {info.path.name} is read from there; choose another name"
    around = {*target.parents, folder, *folder.parents}
    if info.format == "mspix-loose" and any(_same_file(home, parent) for parent in around):
        return f"that is inside the image {info.path.name}, which is open; choose another folder"
    return None


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False


def _check_replaceable(targets: list[Path], overwrite: bool, kind: FolderKind | None) -> None:
    for target in reversed(targets):
        if os.path.lexists(target) and not overwrite:
            raise MassImageError(f"{target}: it exists already; choose another name, or overwrite.")
        if target.is_dir():
            names = [path.name.lower() for path in target.iterdir() if not is_litter(path.name)]
            stems = {name.partition(".")[0] for name in names}
            if names and not (kind[1](target) if kind else {"metadata", "indices"} <= stems):
                title = kind[0] if kind else "mspix"
                raise MassImageError(f"{target}: this folder is no {title}, so it is not replaced.")


def _flush(folder: Path) -> None:
    """Have the data on the disk before its name is, so that a power cut cannot empty it."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                try:
                    os.fsync(file.fileno())
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shares cannot
                        raise


def _commit(folder: Path, targets: list[Path]) -> None:
    new, old = folder / "new", folder / "old"
    written = [target for target in targets[:-1] if (new / target.name).exists()] + targets[-1:]
    targets = [target for target in targets if target in written or os.path.lexists(target)]
    if len(targets) == 1 and (new / targets[0].name).is_file() and _is_swappable(targets[0]):
        (new / targets[0].name).replace(targets[0])
        return
    # No rename swaps a folder or two files at once. The main file leaves first and arrives
    # last, so it is never beside the other's companion.
    old.mkdir()
    for target in reversed(targets):
        if os.path.lexists(target):
            target.rename(old / target.name)
    for target in written:
        (new / target.name).rename(target)


def _is_swappable(target: Path) -> bool:
    """Windows lets a read-only file be moved aside, but not replaced."""
    is_protected = os.name == "nt" and target.exists() and not os.access(target, os.W_OK)
    return not (is_protected or target.is_dir())


def _clear(folder: Path) -> None:
    """Delete a staging folder, first rolling back a commit that stopped half way."""
    old, waiting = folder / "old", list((folder / "new").glob("*"))
    if old.is_dir() and waiting:
        unplaced = {path.name for path in waiting}
        if any((old / name).exists() and (folder.parent / name).exists() for name in unplaced):
            return  # something newer has taken an old file's place; keep both
        # Companions go back before the main file, which is always among those still waiting.
        for path in sorted(old.iterdir(), key=lambda path: path.name in unplaced):
            path.replace(folder.parent / path.name)
    # Dying between these two must not leave old/ looking like something to put back.
    _delete(folder / "old")
    _delete(folder)


def _delete(folder: Path) -> None:
    """Delete all that can be, read-only or not. It is no error if something stays."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.is_symlink() or not folder.exists():
        return
    # Windows keeps a read-only file, and other systems whatever is in a read-only folder.
    for top, folders, files in os.walk(folder):
        for path in (Path(top, name) for name in folders + files * (os.name == "nt")):
            with contextlib.suppress(OSError):
                if not path.is_symlink():
                    path.chmod(stat.S_IRWXU)
    shutil.rmtree(folder, ignore_errors=True)
