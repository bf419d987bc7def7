"""The channels of an ICP-MS run: their names, m/z and dwell times."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_mspix.formats.masshunter import folders
from napari_mspix.formats.shared.folders import contents, find
from napari_mspix.formats.shared.scans import Channel
from napari_mspix.model.errors import MassImageError

MASSES, TRANSITIONS = "MSTS_XSpecific.xml", "MSTS_XAddition.xml"
_LABEL = re.compile(r"([A-Za-z]*) *(\d{1,3})(?: *(?:->|→) *(\d{1,3}))?")


def several_tune_modes(run: Path) -> MassImageError:
    """Return the refusal of a run whose scans do not all measure the same thing."""
    return MassImageError(
        f"{run}: it was measured in several tune modes, or with several points for each isotope, "
        "which cannot be read."
    )


def method_of(run: Path) -> Path | None:
    """Return the acquisition method, which a run or its batch may hold."""
    own = find(run, "Method", "AcqMethod.xml")
    batch = contents(run.parent / "Method") or contents(run.parent / "method")
    return own or batch.get("acqmethod.xml")


def check_one_tune_mode(run: Path) -> None:
    """Refuse a run whose method measures elements in several tune modes."""
    if (path := method_of(run)) is not None:
        elements = folders.read_xml(path).iter("IcpmsElement")
        if len({folders.text_of(element, "TuneID") for element in elements}) > 1:
            raise several_tune_modes(run)


def read_dwell_times(run: Path) -> list[float]:
    """Return the seconds for which each channel is counted in a scan."""
    path, masses = _masses(run)
    times = [folders.number_of(mass, "AccumulationTime", path) for mass in masses]
    if min(times) <= 0:
        raise MassImageError(f"{path}: an AccumulationTime is not above zero.")
    return times


def read_channels(run: Path) -> tuple[Channel, ...] | None:
    """Return the channels, or None if the file that gives their m/z is missing."""
    path, masses = _masses(run)
    elements = [folders.text_of(mass, "Name") for mass in masses]
    numbers = [folders.number_of(mass, "Mass", path) for mass in masses]
    if (table := find(run, TRANSITIONS)) is None:
        # A triple quadrupole only numbers its channels here, from 1, which is no isotope.
        pairs = zip(elements, numbers, strict=True)
        return None if 1 in numbers else _distinct([_channel(*pair) for pair in pairs])
    root = folders.read_xml(table)
    if len(list(root.iter("IndexedMasses"))) > 1:
        raise several_tune_modes(run)
    is_tandem = folders.text_of(root, ".//ScanType") == "MS_MS"
    items = {folders.number_of(i, "Index", table): i for i in root.iterfind(".//Index/..")}
    channels = []
    for place, (element, index) in enumerate(zip(elements, numbers, strict=True), 1):
        if (item := items.get(index if 1 in numbers else place)) is None:
            raise MassImageError(f"{table}: it gives no m/z for channel {place}.")
        first, second = (
            folders.number_of(item, f"{n}IonMZ", table) for n in ("Precursor", "Product")
        )
        channels.append(_channel(element, first, second if is_tandem or first != second else None))
    return _distinct(channels)


def parse_labels(labels: Sequence[str], path: Path) -> tuple[Channel, ...]:
    """Return the channels of an export's column headings, such as ``P31 -> 47``."""
    channels = []
    for label in labels:
        if "[" in label:  # the tune mode, which is named only if there are several
            raise several_tune_modes(path)
        if (match := _LABEL.fullmatch(label)) is None:
            raise MassImageError(f"{path}: the column {label!r:.40} names no isotope.")
        product = int(match[3]) if match[3] else None
        channels.append(_channel(match[1].capitalize(), int(match[2]), product))
    return _distinct(channels)


def _masses(run: Path) -> tuple[Path, list[Element]]:
    path = folders.require(run, MASSES)
    root = folders.read_xml(path)
    if len(list(root.iter("IonRecord"))) > 1:
        raise several_tune_modes(run)
    if not (masses := list(root.iter("Masses"))):
        raise MassImageError(f"{path}: it lists no isotopes.")
    return path, masses


def _channel(element: str, mass: float, product: float | None = None) -> Channel:
    if product is None:
        return Channel(float(mass), f"{element}{mass:g}")
    return Channel(float(product), f"{element}{mass:g}→{product:g}")


def _distinct(channels: list[Channel]) -> tuple[Channel, ...]:
    seen: Counter[str] = Counter()
    for place, (mz, name) in enumerate(channels):
        seen[name] += 1
        if seen[name] > 1:
            channels[place] = Channel(mz, f"{name} ({seen[name]})")
    return tuple(channels)
