"""A table with a row for each pixel, read once into a file that can be mapped."""

from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.tables.rows import Row, Table
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress, report


def spool_rows(table: Table, header: Row, needed: slice, folder: Path, progress: Progress) -> Array:
    """Return the numbers below a header. An empty cell is zero, except in the `needed` columns."""
    n_rows = n_empty = 0
    with (folder / "rows").open("wb") as file:
        for lines, values in table.numbers(header):
            if (lacking := (empty := ~np.isfinite(values))[:, needed].any(axis=1)).any():
                raise table.error(int(lines[lacking][0]), "its position is missing")
            values[empty] = 0
            file.write(np.ascontiguousarray(values).data)
            n_rows, n_empty = n_rows + len(values), n_empty + int(np.count_nonzero(empty))
            report(progress, table.fraction_read)
    if not n_rows:
        raise MassImageError(f"{table.name}: it holds no pixels.")
    if n_empty:
        warn(table.name, f"{n_empty:,} of its cells are empty or not finite, and count as zero.")
    return frozen(np.memmap(folder / "rows", np.float64, "r")).reshape(n_rows, -1)
