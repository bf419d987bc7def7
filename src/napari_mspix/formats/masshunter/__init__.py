"""Agilent MassHunter: a ``.d`` folder is a run, and a ``.b`` folder is a batch of them."""

from pathlib import Path

from napari_mspix.formats.masshunter import export, icpms, molecular
from napari_mspix.formats.shared.folders import contents, find
from napari_mspix.formats.shared.scans import Run
from napari_mspix.model.errors import MassImageError


def locate_run(path: Path) -> Path | None:
    """Return the run, if it holds scans, that a folder is or is in. Others use ``.d`` too."""
    path = path.parent if path.name.lower() == "acqdata" else path
    has_records = find(path, "AcqData", "MSScan.bin") is not None
    return path if has_records or export.find_export(path) is not None else None


def open_run(path: Path, centroids: bool = True) -> Run:
    """Return a run. `centroids` chooses between them and profiles, where a scan has both."""
    files = contents(find(path, "AcqData"))
    if "imsframe.bin" in files:
        raise MassImageError(
            f"{path}: this is an ion mobility run, which cannot be read; convert it to mzML with "
            "the mobility summed."
        )
    exported = export.find_export(path)
    if exported is not None and not {"msscan.bin", "msprofile.bin"} <= set(files):
        return export.ExportedRun(path, exported)
    if {"msscan_xspecific.bin", "msts_xspecific.xml"} & set(files):
        return icpms.IcpmsRun(path)
    return molecular.MolecularRun(path, centroids)
