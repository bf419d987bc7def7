"""The largest input that is accepted. A file that claims more is refused before it is read."""

from collections.abc import Collection
from pathlib import Path

from napari_mspix.model.errors import ArgumentError, MassImageError

MAX_PIXELS = 10**10
MAX_SIDE = 10**7
MAX_CHANNELS = 5 * 10**7
MAX_PIXEL_ENTRIES = 10**8
MAX_METADATA_BYTES = 4 * 2**30
MAX_NESTING = 100
MAX_LEVEL = 32
#: The most that one compressed chunk, array or scan may expand to.
MAX_DECOMPRESSED_BYTES = 2**30


def check_limit(path: Path | str, what: str, claimed: int, limit: int) -> None:
    """Refuse a file that claims more of `what` (a plural noun) than `limit`."""
    if claimed > limit:
        raise MassImageError(
            f"{path}: it claims {claimed:,} {what}, above the limit of {limit:,}; "
            "the file is probably damaged."
        )


def check_request(path: Path | str, what: str, asked: int, limit: int, advice: str) -> None:
    """Refuse arguments that ask for more of `what` (a plural noun) than `limit`."""
    if asked > limit:
        raise ArgumentError(f"{path}: {asked:,} {what} are above the limit of {limit:,}; {advice}.")


def check_range(name: str, value: int, highest: int) -> int:
    """Return an argument, unless it is not a whole number from 0 to `highest`."""
    if not hasattr(value, "__index__") or not 0 <= value <= highest:
        raise MassImageError(f"{name} runs from 0 to {highest}, not {value!r}.")
    return int(value)


def check_size(path: Path | str, shape: tuple[int, int], n_channels: int = 1) -> None:
    """Refuse an image that is empty or beyond the limits."""
    rows, columns = int(shape[0]), int(shape[1])
    if min(rows, columns) < 1:
        raise MassImageError(f"{path}: an image of {rows} × {columns} has no pixels.")
    if n_channels < 1:
        raise MassImageError(f"{path}: the image has no channels.")
    check_limit(path, "pixels", rows * columns, MAX_PIXELS)
    check_limit(path, "pixels on one side", max(rows, columns), MAX_SIDE)
    check_limit(path, "channels", n_channels, MAX_CHANNELS)


def check_choice(name: str, value: str | None, choices: Collection[str]) -> None:
    """Refuse an option that is given, and is none of its choices."""
    if value is not None and value not in choices:
        raise MassImageError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
