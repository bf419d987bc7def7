"""An ``.mcd``. readimc reads its description; the records are mapped, where it would load them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_mspix.formats.imc.records import Marker, as_source
from napari_mspix.formats.shared.pixels import map_file, warn_of_interruption
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import EntryError, MassImageError, warn


@dataclass(frozen=True)
class Acquisition:
    title: str
    shape: tuple[int, int]
    pixel_size_um: tuple[float, float] | None
    markers: list[Marker]
    start: int
    stop: int
    #: How its values are stored: a kind, and their bytes.
    storage: tuple[str, str]

    @property
    def n_pixels(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def record_bytes(self) -> int:
        """The size of one pixel: X, Y, Z and each marker."""
        return 4 * (3 + len(self.markers))


@contextmanager
def described(path: Path) -> Iterator[Any]:
    """Open a file with readimc, which passes on whatever its parsing meets."""
    import readimc

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*overlapping memory blocks")  # `_records` judges
            with readimc.MCDFile(path) as file:
                yield file
    except (PermissionError, MassImageError):
        raise
    except Exception as error:
        raise MassImageError(
            f"{path}: its description cannot be read ({error}); if the run was interrupted, "
            "open the .txt of each acquisition instead."
        ) from error


def title_of(item: Any) -> str:
    return f"{item.id}: {item.description}" if item.description else str(item.id)


def acquisitions(path: Path) -> tuple[list[Acquisition], list[str]]:
    """Return the acquisitions that have any pixel, and the titles of those that have none."""
    found = []
    with described(path) as file:
        listed = [item for slide in file.slides for item in slide.acquisitions]
        for item in listed:
            facts, size = item.metadata, (item.pixel_size_y_um or 0, item.pixel_size_x_um or 0)
            columns = item.channel_labels, item.channel_metals, item.channel_masses
            found.append(
                Acquisition(
                    title=title_of(item),
                    shape=(item.height_px or 0, item.width_px or 0),
                    pixel_size_um=size if all(0 < side < 1e9 for side in size) else None,
                    markers=[Marker(*marker) for marker in zip(*columns, strict=True)],
                    start=int(facts["DataStartOffset"]),
                    stop=int(facts["DataEndOffset"]),
                    storage=(facts.get("SegmentDataFormat", "Float"), facts["ValueBytes"]),
                )
            )
    used = [item for item in found if item.stop - item.start > 1 and item.markers]
    if not used:
        raise MassImageError(f"{path}: none of its {len(found):,} acquisitions has any pixel.")
    return used, [item.title for item in found if item not in used]


def open_acquisition(path: Path, image: int) -> Source:
    fingerprint, (used, empty) = Fingerprint.of([path], "imc", 2, image), acquisitions(path)
    item, data = used[choose_image(path, image, len(used))], map_file(path)
    if item.storage != ("Float", "4"):
        raise MassImageError(
            f"{path}: its values are {item.storage[0]} of {item.storage[1]} bytes, which cannot "
            "be read; export the acquisition as .txt from MCD Viewer."
        )
    if empty:
        warn(
            path,
            f"{len(empty):,} of its acquisitions are empty, and are not listed; "
            f"the first is {empty[0]}.",
        )
    try:
        return as_source(
            path,
            _records(path, data, item, [other for other in used if other is not item]),
            item.markers,
            item.shape,
            format="imc",
            fingerprint=fingerprint,
            pixel_size_um=item.pixel_size_um,
            metadata={"acquisition": item.title},
        )
    except EntryError as error:
        raise MassImageError(
            f"{path}: acquisition {item.title} is damaged ({error}); open its .txt instead."
        ) from None


def _records(path: Path, data: Array, item: Acquisition, others: list[Acquisition]) -> Array:
    """Return an acquisition's own records, though its stated end may lie in another's."""
    following = min((other.start for other in others if other.start > item.start), default=None)
    runs_on = following is not None and following < item.stop
    stop = following if following is not None and runs_on else item.stop
    if (
        not 0 <= item.start < stop <= len(data)
        or not 0 < min(item.shape) <= max(item.shape) <= 2**31
    ):
        raise EntryError("its place or size is impossible")
    # Some versions of the software give the last byte as the end.
    n_records = (min(stop + 1, following or len(data), len(data)) - item.start) // item.record_bytes
    if not n_records:
        warn_of_interruption(path, 0, 1)
    kept = data[item.start :][: item.record_bytes * min(n_records, item.n_pixels)]
    records = kept.view("<f4").reshape(-1, item.record_bytes // 4)
    for other in (other for other in others if other.start <= item.start < other.stop):
        is_needed = item.start < other.start + other.n_pixels * other.record_bytes
        if other.start == item.start or (is_needed and records[0, :2].any()):
            raise EntryError(f"it starts among the values of acquisition {other.title}")
    if n_records > item.n_pixels and not runs_on:
        warn(
            path,
            f"acquisition {item.title} has more values than pixels, and the rest were left out; "
            "compare it with its .txt.",
        )
    return records
