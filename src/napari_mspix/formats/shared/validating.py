"""Comparing a file with its format's specification."""

from napari_mspix.formats import table
from napari_mspix.formats.shared.reading import PathLike, identify
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress


@checked
def validate(path: PathLike, *, progress: Progress | None = None) -> list[str]:
    """Read a whole mspix or imzML, and return how it departs from its specification.

    The list is empty for a conforming file. If the file cannot be read at all, the reason is
    the last finding.

    Examples
    --------
    >>> validate("scan.mspix")  # doctest: +SKIP
    ['pixel_intensities differs from the entries in 12 pixels.']
    """
    reader, found = identify(path)
    if not hasattr(reader.module, "findings"):
        known = " and ".join(r.title for r in table.READERS if hasattr(r.module, "findings"))
        raise MassImageError(f"{found}: only {known} can be validated, and this is {reader.title}.")
    return list(reader.module.findings(found, progress))
