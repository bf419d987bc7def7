"""The order in which the runs of a batch were acquired."""

import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from napari_mspix.formats.masshunter import folders
from napari_mspix.formats.shared.folders import find, folded
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.model.errors import MassImageError

_NAME, _RESULT, _PASSED = "file name", "acquisition result", "pass"


def logged_orders(batch: Path) -> Iterator[list[str | None]]:
    """Yield the names of a batch's lines according to each of its logs, the best log first.

    A line that failed, and was not acquired again, keeps its place as None.
    """
    for names, read in (
        (("Method", "BatchLog.xml"), _from_xml_log),
        (("BatchLog.csv",), _from_csv_log),
        (("Method", "AcqMethod.xml"), _from_method),
    ):
        if (path := find(batch, *names)) is not None:
            yield _in_order([(folded(PureWindowsPath(n).name), ok) for n, ok in read(path)])


def _in_order(entries: list[tuple[str, bool]]) -> list[str | None]:
    passed = {name: place for place, (name, ok) in enumerate(entries) if name and ok}
    places: dict[int, str | None] = {place: name for name, place in passed.items()}
    failed = {name: place for place, (name, ok) in enumerate(entries) if name and not ok}
    for name, place in failed.items():
        # A repeat has the same name, or that name with something added, as in 003-r001.d.
        repeat = re.compile(re.escape(name.rpartition(".")[0]) + r"(?!\d).*", re.DOTALL)
        if place < max(passed.values(), default=0) and not any(map(repeat.fullmatch, passed)):
            places[place] = None
    return [places[place] for place in sorted(places)]


def _from_xml_log(path: Path) -> list[tuple[str, bool]]:
    return [
        (
            folders.text_of(entry, "DataFileName"),
            folders.text_of(entry, "AcqResult").lower() == _PASSED,
        )
        for entry in folders.read_xml(path).iter("BatchLogInfo")
    ]


def _from_csv_log(path: Path) -> list[tuple[str, bool]]:
    with open_table(path, quiet=True) as table:
        rows = table.rows()
        for header in rows:
            headings = [cell.lower() for cell in header.cells]
            if {_NAME, _RESULT} <= set(headings):
                name, result = headings.index(_NAME), headings.index(_RESULT)
                return [(row.cell(name), row.cell(result).lower() == _PASSED) for row in rows]
    raise MassImageError(
        f"{path}: it has no columns 'File Name' and 'Acquisition Result'; remove it to take "
        "the lines in the order of their names."
    )


def _from_method(path: Path) -> list[tuple[str, bool]]:
    samples = folders.read_xml(path).iterfind(".//SampleParameter[DataFileName]")
    ordered = sorted(samples, key=lambda sample: folders.number_of(sample, "SampleID", path))
    return [(folders.text_of(sample, "DataFileName"), True) for sample in ordered]
