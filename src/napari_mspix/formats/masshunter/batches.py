"""The order in which the runs of a batch were acquired."""

from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from napari_mspix.formats.masshunter import folders
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.model.errors import MassImageError

_NAME, _RESULT, _PASSED = "file name", "acquisition result", "pass"


def logged_orders(batch: Path) -> Iterator[list[str]]:
    """Yield the names of a batch's runs according to each of its logs, the best log first."""
    for names, read in (
        (("Method", "BatchLog.xml"), _from_xml_log),
        (("BatchLog.csv",), _from_csv_log),
        (("Method", "AcqMethod.xml"), _from_method),
    ):
        if (path := folders.find(batch, *names)) is not None:
            latest_first = (PureWindowsPath(name).name for name in reversed(read(path)))
            # A line that was repeated under its own name lies where it was last acquired.
            yield list(dict.fromkeys(folders.folded(name) for name in latest_first if name))[::-1]


def _from_xml_log(path: Path) -> list[str]:
    return [
        folders.text_of(entry, "DataFileName")
        for entry in folders.read_xml(path).iter("BatchLogInfo")
        if folders.text_of(entry, "AcqResult").lower() == _PASSED
    ]


def _from_csv_log(path: Path) -> list[str]:
    with open_table(path, quiet=True) as table:
        rows = table.rows()
        for header in rows:
            headings = [cell.lower() for cell in header.cells]
            if {_NAME, _RESULT} <= set(headings):
                name, result = headings.index(_NAME), headings.index(_RESULT)
                return [row.cell(name) for row in rows if row.cell(result).lower() == _PASSED]
    raise MassImageError(
        f"{path}: it has no columns 'File Name' and 'Acquisition Result'; remove it to take "
        "the lines in the order of their names."
    )


def _from_method(path: Path) -> list[str]:
    samples = folders.read_xml(path).iterfind(".//SampleParameter[DataFileName]")
    ordered = sorted(samples, key=lambda sample: folders.number_of(sample, "SampleID", path))
    return [folders.text_of(sample, "DataFileName") for sample in ordered]
