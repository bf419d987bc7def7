"""Each ion's figures in each ROI, plane by plane."""

import numpy as np

from napari_mspix.analysis.statistics.roi_tables import RoiFigures
from napari_mspix.engine.image import MassImage, doubts_about
from napari_mspix.ions import Ions, resolve
from napari_mspix.model.arguments import checked
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, overheard_warnings, warn
from napari_mspix.model.geometry.partition import Rois, rois_by_name
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.stacks import plane_image, plane_numbers


@checked
def depth_profile(
    image: MassImage, rois: Rois, windows: Ions, *, progress: Progress | None = None
) -> DataFrame:
    """Return the `roi_table` of each plane, with the file's number for it in the column ``plane``.

    The rows go by section, ROI, ion and then plane. Each plane has been through the image's steps,
    so an ion's sums over the planes add up to its sum in the ROI table.

    Parameters
    ----------
    rois, windows
        As for `roi_table`.

    Examples
    --------
    >>> depth_profile(aligned, {"cell": cell}, ["12C 15N / 12C 14N"])  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    if not (numbers := plane_numbers(image)):
        raise MassImageError(
            f"{image.path}: it has no separate planes to make a depth profile of; open the "
            "instrument's own file."
        )
    with overheard_warnings() as doubts:
        named, ions = None if rois is None else rois_by_name(rois), resolve(image, windows)
    tables, notes = [], dict[str, None]()
    for done, number in enumerate(numbers):
        report(progress, done, len(numbers))
        table = RoiFigures.read(plane_image(image, number), named, ions).table()
        table.insert(2, "plane", number)
        tables.append(table)
        notes |= dict.fromkeys(table.attrs["notes"])
    for note in notes:
        warn(image.path, note)
    joined = pd.concat(tables)
    joined = joined.iloc[np.argsort(joined.index, kind="stable")].reset_index(drop=True)
    joined.attrs = table.attrs | {"notes": list(notes), "warnings": [*doubts_about(image), *doubts]}
    report(progress, 1)
    return joined
