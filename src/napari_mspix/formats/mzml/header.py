"""What an mzML or imzML document says before its first spectrum."""

import contextlib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

from napari_mspix.formats.mzml.markup import Groups, Param, number_in, params
from napari_mspix.model.data import facts

#: The id under which our writers list themselves.
SOFTWARE = "napari-mspix"
#: The term for an instrument whose model is not known.
ANY_MODEL = "MS:1000031"
POLARITIES = {"MS:1000130": 1, "MS:1000129": -1}
CENTROID = {"MS:1000127": True, "MS:1000128": False}
#: The names of our own ``userParam`` begin so.
OURS = f"{SOFTWARE} "
ORIGIN, UNUSED, NOTES = f"{OURS}origin", f"{OURS}unused m/z", f"{OURS}notes"
#: The scan settings that place pixels, under the names that other readers look for.
GEOMETRY = {
    "IMS:1000042": "max count of pixels x",
    "IMS:1000043": "max count of pixels y",
    "IMS:1000046": "pixel size x",
    "IMS:1000047": "pixel size y",
    "IMS:1000044": "max dimension x",
    "IMS:1000045": "max dimension y",
    "IMS:1000053": "absolute position offset x",
    "IMS:1000054": "absolute position offset y",
}
_ANALYZERS = {"MS:1000484": "orbitrap", "MS:1000079": "fticr", "MS:1000084": "tof"}
_MICROMETRES = {
    **dict.fromkeys(("UO:0000008", "meter", "m"), 1e6),
    **dict.fromkeys(("UO:0000015", "centimeter", "cm"), 1e4),
    **dict.fromkeys(("UO:0000016", "millimeter", "mm"), 1e3),
    **dict.fromkeys(("UO:0000017", "micrometer", "micron", "um", "µm"), 1.0),
    **dict.fromkeys(("UO:0000018", "nanometer", "nm"), 1e-3),
}


@dataclass(frozen=True)
class XmlHeader:
    """The facts about a whole file. All are optional in it.

    Attributes
    ----------
    grid
        The declared rows and columns.
    exact_grid
        Whether the writer is known to declare the true grid, and not just the last position.
    terms
        The value of each imaging term in the file's content and its scan settings.
    unused
        Where our writers put the channels that no spectrum has.
    notes
        The JSON in which our writers put the facts and metadata that have no other place.
    """

    uuid: str
    grid: tuple[int, int] | None
    exact_grid: bool
    pixel_size_um: tuple[float, float] | None
    metadata: dict[str, Any]
    terms: dict[str, str]
    unused: str
    notes: str


def read_groups(root: Element) -> Groups:
    """Return the groups of parameters that the rest of the document can refer to."""
    groups = root.iter("referenceableParamGroup")
    return {group.get("id", ""): list(params(group, {})) for group in groups}


def section(root: Element, tag: str, groups: Groups) -> list[Param]:
    """Return the parameters that stand directly in the elements with some tag."""
    return [param for element in root.iter(tag) for param in params(element, groups)]


def read_header(root: Element, groups: Groups) -> XmlHeader:
    content = section(root, "fileContent", groups)
    settings = _settings(root, groups, content)
    rows, columns = (_positive(settings.get(term)) for term in ("IMS:1000043", "IMS:1000042"))
    software = [element.get("id", "") for element in root.iter("software")]

    metadata = {
        param.name: _typed(param)
        for param in content
        if param.name and not param.accession and not param.name.startswith(OURS)
    }
    ours = {param.name: param.value for param in content if software == [SOFTWARE]}
    size = _pixel_size(settings, columns)
    metadata |= _origins(settings, ours, size)
    models = section(root, "instrumentConfiguration", groups)
    named = (p.name for p in models if p.accession not in ("", ANY_MODEL) and not p.value)
    if model := next(named, ""):
        metadata.setdefault("instrument", model)
    parts = section(root, "analyzer", groups)
    if kinds := [_ANALYZERS[p.accession] for p in parts if p.accession in _ANALYZERS]:
        metadata.setdefault("analyzer", kinds[-1])
    everywhere = *models, *parts, *(param for group in groups.values() for param in group)
    if power := stated_resolving_power(everywhere):
        metadata.setdefault("resolving_power", power)
    for run in root.iter("run"):
        if "startTimeStamp" in run.attrib:
            metadata.setdefault("start_time", run.get("startTimeStamp"))
    return XmlHeader(
        uuid=next((param.value for param in content if param.accession == "IMS:1000080"), ""),
        grid=(int(rows), int(columns)) if rows and columns else None,
        exact_grid=software == [SOFTWARE],
        pixel_size_um=size,
        metadata=metadata,
        terms={
            p.accession: p.value for p in (*content, *settings.values()) if "IMS" in p.accession
        },
        unused=ours.get(UNUSED, ""),
        # A recipe stays true when another program converts the file.
        notes=next((param.value for param in content if param.name == NOTES), ""),
    )


def stated_resolving_power(stated: Iterable[Param]) -> float | None:
    """Return a mass resolving power or resolution. Some files give a peak's width in its place."""
    powers = (_positive(p) for p in stated if p.accession in ("MS:1000800", "MS:1000011"))
    return next((power for power in powers if power and power > 100), None)


def read_analysers(root: Element, groups: Groups) -> dict[str, tuple[str, ...]]:
    """Return the analyser of each instrument configuration by its id, and the default's by none."""
    found = {}
    for element in root.iter("instrumentConfiguration"):
        names = [
            p.name for part in element.iter("analyzer") for p in list(params(part, groups))[:1]
        ]
        found[element.get("id", "")] = tuple(names[-1:])
    default = next((run.get("defaultInstrumentConfigurationRef") for run in root.iter("run")), None)
    return found | {"": found.get(default or "", ())}


def header_conflicts(root: Element, groups: Groups) -> list[str]:
    """Return a warning for each thing that a header says twice, in different ways."""
    content, warnings = section(root, "fileContent", groups), []
    if {"IMS:1000030", "IMS:1000031"} <= {param.accession for param in content}:
        warnings.append("it says that it is both continuous and processed; its offsets decided.")
    taken, everything = _settings(root, groups, content), section(root, "scanSettings", groups)
    twice = []
    for accession, name in GEOMETRY.items():
        stated = {_length_um(param) for param in everything if param.accession == accession}
        if len(values := sorted(filter(None, stated))) > 1:
            listed, used = " and ".join(f"{v:g}" for v in values), _length_um(taken[accession])
            twice.append(f"{name} as {listed}, of which {used or 0:g} was taken")
    return warnings + [f"it gives {'; '.join(twice)}."] * bool(twice)


def _settings(root: Element, groups: Groups, content: list[Param]) -> dict[str, Param]:
    """Return the scan settings by accession. Of several, those that stand with the grid count."""
    lists = [list(params(element, groups)) for element in root.iter("scanSettings")]
    lists.sort(key=lambda terms: all(term.accession != "IMS:1000042" for term in terms))
    accessions = {OURS + name: accession for accession, name in GEOMETRY.items()}
    found = {accessions[p.name]: p for p in content if p.name in accessions}
    return found | {term.accession: term for terms in lists[::-1] for term in terms[::-1]}


def _origins(
    settings: dict[str, Param], ours: dict[str, str], size: tuple[float, float] | None
) -> dict[str, Any]:
    """Return the stage's offset, and the first pixel's position in the file that ours came from."""
    found: dict[str, Any] = {}
    offsets = [settings.get(accession) for accession in ("IMS:1000053", "IMS:1000054")]
    x, y = (_in_um(param, number_in(param.value)) if param else 0.0 for param in offsets)
    if place := re.fullmatch(r"(-?\d{1,15}) (-?\d{1,15})", ours.get(ORIGIN, "")):
        found[facts.ORIGIN] = {"x": int(place[1]), "y": int(place[2])}
        if size and any(offsets):  # we wrote that pixel's offset, since we count from it
            x, y = (
                round(x - (int(place[1]) - 1) * size[1], 6),
                round(y - (int(place[2]) - 1) * size[0], 6),
            )
    return found | (
        {facts.STAGE_OFFSET: {"x": x, "y": y}} if math.isfinite(x + y) and (x or y) else {}
    )


def _positive(param: Param | None) -> float | None:
    number = math.nan if param is None else number_in(param.value)
    return number if 0 < number < math.inf else None


def _pixel_size(settings: dict[str, Param], columns: float | None) -> tuple[float, float] | None:
    terms = "IMS:1000047", "IMS:1000046", "IMS:1000044"
    height, width, extent = (_length_um(settings.get(term)) for term in terms)
    if width is None:
        return None
    # A lone "pixel size" may be an area, which the image's width gives away.
    if not height and extent and columns:
        step = extent / columns
        if math.isclose(step * step, width, rel_tol=0.01) and not 0.5 < step / width < 2:
            width = math.sqrt(width)
    return height or width, width


def _length_um(param: Param | None) -> float | None:
    """Return a length in micrometres, which is the unit wherever none is given."""
    if param is None or (number := _positive(param)) is None:
        return None
    return _in_um(param, number)


def _in_um(param: Param, number: float) -> float:
    # Where the two disagree, the name is what the writer meant.
    unit = param.unit_name.lower().replace("metre", "meter")
    scale = _MICROMETRES.get(unit) or _MICROMETRES.get(param.unit_accession, 1.0)
    return number if scale == 1 else float(f"{number * scale:.12g}")


def _typed(param: Param) -> object:
    with contextlib.suppress(ValueError):
        if param.type == "xsd:boolean":
            return param.value in ("true", "1")
        if param.type in ("xsd:int", "xsd:integer", "xsd:long"):
            return int(param.value)
        if param.type in ("xsd:float", "xsd:double") and math.isfinite(float(param.value)):
            return float(param.value)
    return param.value
