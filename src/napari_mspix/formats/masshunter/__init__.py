"""Agilent MassHunter: a ``.d`` folder is a run, and a ``.b`` folder is a batch of them."""

from pathlib import Path

from napari_mspix.formats.masshunter import export, folders, icpms, molecular
from napari_mspix.formats.shared.scans import Run
from napari_mspix.model.errors import MassImageError


def is_run(path: Path) -> bool:
    """Return whether a folder is a run that holds scans. Other vendors use ``.d`` too."""
    has_records = folders.find(path, "AcqData", "MSScan.bin") is not None
    return has_records or export.find_export(path) is not None


def open_run(path: Path, centroids: bool = True) -> Run:
    """Return a run. `centroids` chooses between them and profiles, where a scan has both."""
    files = folders.contents(folders.find(path, "AcqData"))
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
