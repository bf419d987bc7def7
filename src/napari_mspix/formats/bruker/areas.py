"""The names that a flexImaging sequence gives to a run's regions."""

from pathlib import Path

from napari_mspix.formats.mzml.markup import parse_tree
from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.text import decode
from napari_mspix.model.errors import MassImageError, naming, recorded_warnings, warn
from napari_mspix.model.limits import check_limit

_MAX_BYTES = 2**26


def area_names(run: Path, count: int) -> list[str]:
    """Return the names of all `count` regions, which are numbered in its order; or none."""
    if (path := contents(run.parent).get(f"{run.stem.lower()}.mis")) is None:
        return []
    try:
        with naming(path), recorded_warnings():  # flexImaging writes Windows-1252
            check_limit(path, "bytes", path.stat().st_size, _MAX_BYTES)
            root = parse_tree(decode(path.read_bytes(), path), path, "the sequence")
    except MassImageError as error:
        warn(run, f"its regions did not get their names from flexImaging. {error}")
        return []
    names = [area.get("Name", "").strip() for area in root.iter("Area")]
    if names and len(names) != count:
        warn(
            run,
            f"it has {count:,} regions but {path.name} has {len(names):,} areas, so their names "
            "were not used.",
        )
        return []
    return names
