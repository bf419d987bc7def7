"""steinbock's ``panel.csv``, whose rows are the pages of every image."""

from pathlib import Path

from napari_mspix.formats.shared import folders
from napari_mspix.formats.shared.tables import is_number, open_table
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit

MAX_BYTES = 2**24
_WORDS = {"true": 1, "false": 0}


def find(folder: Path) -> Path | None:
    return folders.find(folder, "panel.csv")


def beside(image: Path) -> Path | None:
    """Return the panel in an image's folder, or in the one above, where steinbock has it."""
    return find(image.parent) or find(image.parent.parent)


def read_panel(path: Path) -> list[tuple[str, str]]:
    """Return the tag, which is usually an isotope, and the name of each channel that is kept."""
    check_limit(path, "bytes", path.stat().st_size, MAX_BYTES)
    with open_table(path) as table:
        rows = table.rows()
        for header in rows:
            if {"channel", "name"} <= set(headings := [cell.lower() for cell in header.cells]):
                break
        else:
            raise MassImageError(f"{path}: a steinbock panel has the columns channel and name.")
        kept = []
        for row in rows:
            cells = {heading: row.cell(column) for column, heading in enumerate(headings)}
            text = cells.get("keep", "1").lower()
            flag = _WORDS.get(text, table.number(text, row.line) if is_number(text) else None)
            if flag not in (0, 1) or not cells["channel"]:
                raise table.error(row.line, "it needs a channel, and 0 or 1 under keep")
            kept += [(cells["channel"], cells["name"])] * bool(flag)
    return kept
