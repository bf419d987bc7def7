"""What an mzML or imzML document says before its first spectrum."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element

from napari_mspix.formats.mzml.markup import Groups, Param, number_in, params

#: The id under which our writers list themselves.
SOFTWARE = "napari-mspix"
#: The term for an instrument whose model is not known.
ANY_MODEL = "MS:1000031"
POLARITIES = {"MS:1000130": 1, "MS:1000129": -1}
CENTROID = {"MS:1000127": True, "MS:1000128": False}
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
    """

    uuid: str
    grid: tuple[int, int] | None
    exact_grid: bool
    pixel_size_um: tuple[float, float] | None
    metadata: dict[str, Any]


def read_groups(root: Element) -> Groups:
    """Return the groups of parameters that the rest of the document can refer to."""
    groups = root.iter("referenceableParamGroup")
    return {group.get("id", ""): list(params(group, {})) for group in groups}


def section(root: Element, tag: str, groups: Groups) -> list[Param]:
    """Return the parameters that stand directly in the elements with some tag."""
    return [param for element in root.iter(tag) for param in params(element, groups)]


def read_header(root: Element, groups: Groups) -> XmlHeader:
    content = section(root, "fileContent", groups)
    settings = {param.accession: param for param in section(root, "scanSettings", groups)}
    rows, columns = (_positive(settings.get(term)) for term in ("IMS:1000043", "IMS:1000042"))
    software = [element.get("id", "") for element in root.iter("software")]

    metadata = {
        param.name: _typed(param) for param in content if param.name and not param.accession
    }
    models = section(root, "instrumentConfiguration", groups)
    named = (p.name for p in models if p.accession not in ("", ANY_MODEL) and not p.value)
    if model := next(named, ""):
        metadata.setdefault("instrument", model)
    for run in root.iter("run"):
        if "startTimeStamp" in run.attrib:
            metadata.setdefault("start_time", run.get("startTimeStamp"))
    return XmlHeader(
        uuid=next((param.value for param in content if param.accession == "IMS:1000080"), ""),
        grid=(int(rows), int(columns)) if rows and columns else None,
        exact_grid=software == [SOFTWARE],
        pixel_size_um=_pixel_size(settings, columns),
        metadata=metadata,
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
