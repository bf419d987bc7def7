"""IONTOF exports, written as ITRawExport does, of ions whose truth is known."""

import numpy as np

K0, SF = -12.247002858151, 60.6


def properties(side, **more):
    """Keys have underscores for dots. The integer column is rounded, as the instrument's is."""
    values = {
        "Context_MassScale_K0": K0,
        "Context_MassScale_SF": SF,
        "Registration_Raster_Resolution": side,
        "Registration_Raster_TotalFieldOfView_X": 1.5e-4,
        "Registration_Raster_TotalFieldOfView_Y": 1.5e-4,
    } | more
    rows = [
        f"{key.replace('_', '.')}\t{round(value)}\t{value!r}\t{value:g} µm"
        for key, value in values.items()
        if value is not None
    ]
    return "\r\n".join([*rows, "Context.MassScale.Polarity\t0\t0\tNegative", ""]).encode("cp1252")


def write(path, ions, side, **more):
    """`ions` has rows of scan, shot, x, y and channel."""
    np.asarray(ions).astype("<u4").tofile(path)
    path.with_suffix(".properties.txt").write_bytes(properties(side, **more))
    return path


def ions_of(counts, shots=1, seed=0):
    """List the counts of (scans, rows, columns, channels), with pixels in a random raster."""
    scan, y, x, channel = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0).T
    rows, columns = counts.shape[1:3]
    shot = np.random.default_rng(seed).permutation(rows * columns)[y * columns + x] * shots
    return np.column_stack([scan, shot, x, y, channel])[np.lexsort((shot, scan))]
