"""A cell table as AnnData: a row for each cell, and a column for each ion."""

import math
from pathlib import Path

import h5py
import numpy as np

from napari_mspix.formats.anndata.elements import categorical, encoded, frame, start_file, texts
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame

#: What a cell table has before its ions.
CELL_COLUMNS = ("section", "label", "n_pixels", "area_um2", "row", "column")
_BATCH = 2**16


def is_cell_table(table: DataFrame) -> bool:
    return {*CELL_COLUMNS} <= {*table.columns} and table.columns.is_unique


def write_cells(table: DataFrame, path: Path) -> None:
    """Columns that were added to the table, such as a cluster, go into ``obs``."""
    import pandas as pd  # it is slow to import

    attrs, size = table.attrs, table.attrs.get("pixel_size_um")
    # Joining tables loses what says which columns are ions.
    mz = attrs.get("mz") or dict.fromkeys(table.select_dtypes("float").columns, math.nan)
    ions = [name for name in table.columns if name in mz and name not in CELL_COLUMNS]
    others = {str(name).replace("/", "_"): name for name in table.columns if name not in ions}
    with create_file(path) as file:
        start_file(file)
        matrix = encoded(file.create_dataset("X", (len(table), len(ions)), np.float64), "array")
        for start in range(0, len(table) * bool(ions), _BATCH):
            matrix[start : start + _BATCH] = table.iloc[start : start + _BATCH][ions].to_numpy(
                float
            )
        var, obs = frame(file, "var", ["mz"]), frame(file, "obs", list(others))
        texts(var, "_index", ions)
        _array(var, "mz", np.array([mz[name] for name in ions], float))
        pairs = zip(table["section"].tolist(), table["label"].tolist(), strict=True)
        texts(obs, "_index", (f"{section}_{label}" for section, label in pairs))
        for key, name in others.items():
            if isinstance(dtype := table[name].dtype, np.dtype) and dtype.kind in "buif":
                _array(obs, key, table[name].to_numpy())
            else:
                codes, categories = pd.factorize(table[name])
                _array(categorical(obs, key, categories), "codes", codes)
        _array(
            file, "obsm/spatial", table[["column", "row"]].to_numpy(float) * (size or (1, 1))[::-1]
        )
        told = {
            "spatial_unit": "µm" if size else "pixel",
            "quantity": f"mean {attrs.get('quantity', 'intensity')}",
            "recipe": " ".join(attrs.get("recipe", ())),
            "warnings": " | ".join([*attrs.get("notes", ()), *attrs.get("warnings", ())]),
        }
        for name, text in told.items():
            plain = text.replace("\0", "\ufffd").encode(errors="replace").decode()
            encoded(file.create_dataset(f"uns/{name}", data=plain), "string")


def _array(group: h5py.Group, name: str, values: Array) -> None:
    encoded(group.create_dataset(name, data=values), "array")
