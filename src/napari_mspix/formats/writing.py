"""Writing an image in any format."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views import regrouping
from napari_mspix.formats import table
from napari_mspix.formats.losses import describe_losses
from napari_mspix.formats.shared.columns import Columns
from napari_mspix.formats.shared.excerpts import view_of
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.ions import IonLike, Ions
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress


@checked
def write(
    image: MassImage,
    path: PathLike,
    format: str | None = None,
    roi: Roi | None = None,
    window: IonLike | None = None,
    overwrite: bool = False,
    *,
    peaks: Ions | None = None,
    bin_da: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Path:
    """Write an image, a block at a time, and return its path. It appears whole or not at all.

    The recipe and a study's sections are kept. A warning names whatever else the format drops.

    Parameters
    ----------
    format
        A format's name, such as ``"imzml"``; by default the suffix decides.
    roi
        Keep the ROI's bounding box, in which the pixels outside the ROI are unsampled.
    window
        Keep only the entries in this window.
    overwrite
        Replace what is at `path`. The files of an open image are never replaced.
    peaks
        Write one channel for each of these windows, holding the sum in it. They may also be
        peaks, or the targets of a mass list, whose names the channels get.
    bin_da
        Add channels up in bins of this width.
    progress
        Called with the fraction done; raise from it to cancel.
    **options
        The format's own options. AnnData (``.h5ad``) and SpatialData (``.zarr``) take `rois` and
        `segments`, and SpatialData also `pictures`: an `Alignment`, or a dict of them by section.

    Examples
    --------
    >>> write(image, "corner.mspix", roi=Roi.rectangle((0, 0), (99, 99)))  # doctest: +SKIP
    """
    target = as_path(path)
    writer = choose_writer(target, format)
    writer.check_installed(target)
    table.check_options(target, writer.title, writer.function, options)
    source = view_of(image, roi, window, peaks, bin_da)
    has_one_axis = writer.is_dense(options) or writer.is_table
    with (
        regrouping.on_shared_axis(source, target)
        if has_one_axis
        else nullcontext(source) as stored,
        staged(
            target, overwrite, writer.companions, image.source.info, writer.folder_kind
        ) as partial,
    ):
        given = Columns(stored, image.source) if writer.is_table else stored
        writer.function(given, partial, progress=progress, **options)
    if losses := describe_losses(image, source, writer):
        warn(target, losses)
    # Peaks have the mobilities that were chosen for them.
    can_keep = "sum_mobility" in table.option_names(writer.function) and not has_one_axis
    if source.info.mobility and not (can_keep or options.get("sum_mobility")):
        warn(
            target,
            f"{'continuous ' * (writer.name == 'imzml')}{writer.title} does not keep ion mobility, "
            "so isomers were added up. Write processed imzML, or give peaks to keep them apart.",
        )
    return target


def choose_writer(path: Path, format: str | None) -> table.Writer:
    """Return the writer with this name or, given none, the usual one for the path's suffix."""
    for writer in table.WRITERS:
        if writer.name == format or (format is None and path.suffix.lower() in writer.suffixes):
            return writer
    cause = "its suffix names no format" if format is None else f"there is no format {format!r}"
    names = ", ".join(writer.name for writer in table.WRITERS)
    if format is None and path.suffix.lower() in (".tif", ".tiff", ".png"):
        names += ", or make a picture with save_image or the command ion-image"
    raise MassImageError(f"{path}: {cause}; choose a format from {names}.")
