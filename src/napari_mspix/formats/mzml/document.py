"""The XML that the imzML and mzMLb writers share: one spectrum for each sampled pixel."""

import math
import re
from collections.abc import Sequence
from importlib.metadata import version
from xml.sax.saxutils import quoteattr

from napari_mspix.formats.mzml.encoding import NUMBER_TYPES
from napari_mspix.formats.mzml.header import (
    ANY_MODEL,
    GEOMETRY,
    ORIGIN,
    OURS,
    POLARITIES,
    SOFTWARE,
    STAGE_OFFSET,
)
from napari_mspix.formats.shared.scans import POLARITY_NAMES
from napari_mspix.formats.shared.text import finite_number
from napari_mspix.model.arrays import DType
from napari_mspix.model.data.facts import BINNING
from napari_mspix.model.data.source import ImageInfo

ENDING = b"</spectrumList>\n</run>\n</mzML>\n"
#: About the size of one spectrum's XML.
SPECTRUM_BYTES = 1400

_MICROMETRE = ' unitCvRef="UO" unitAccession="UO:0000017" unitName="micrometer"'
_MZ = ' unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"'
_COUNTS = ' unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts"'
_POLARITIES = {POLARITY_NAMES[sign]: accession for accession, sign in POLARITIES.items()}
_XSD_TYPES = {str: "string", bool: "boolean", int: "long", float: "double"}
#: Metadata that describes how another file was laid out, or that has terms of its own here.
_NOT_CARRIED = re.compile(
    r"mspix_version|spectr(al_.*|um_type)|(image_|pixel_)?(width|height)_(pixels|um|mm)|"
    r"polarity|ms_level|precursor|scans|entry_mz",
    re.IGNORECASE,
)
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

_BEGINNING = """\
<?xml version="1.0" encoding="UTF-8"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">
<cvList count="3">
<cv id="MS" fullName="Proteomics Standards Initiative Mass Spectrometry Ontology" \
URI="https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
<cv id="IMS" fullName="Mass Spectrometry Imaging Ontology" version="1.1.0" \
URI="https://raw.githubusercontent.com/imzML/imzML/master/imagingMS.obo"/>
</cvList>
<fileDescription>
<fileContent>
{content}</fileContent>
</fileDescription>
<referenceableParamGroupList count="3">
<referenceableParamGroup id="mzArray">
{mz}</referenceableParamGroup>
<referenceableParamGroup id="intensityArray">
{intensity}</referenceableParamGroup>
<referenceableParamGroup id="spectrum">
{spectrum}</referenceableParamGroup>
</referenceableParamGroupList>
<softwareList count="1">
<software id="{software}" version="{version}">
<cvParam cvRef="MS" accession="MS:1000799" name="custom unreleased software tool" \
value="{software}"/>
</software>
</softwareList>
{settings}<instrumentConfigurationList count="1">
<instrumentConfiguration id="instrument">
<cvParam cvRef="MS" accession="{model}" name="instrument model" value=""/>
</instrumentConfiguration>
</instrumentConfigurationList>
<dataProcessingList count="1">
<dataProcessing id="conversion">
<processingMethod order="0" softwareRef="{software}">
<cvParam cvRef="MS" accession="MS:1000530" name="file format conversion" value=""/>
</processingMethod>
</dataProcessing>
</dataProcessingList>
<run id="image" defaultInstrumentConfigurationRef="instrument">
<spectrumList count="{count}" defaultDataProcessingRef="conversion">
"""

_SPECTRUM = """\
<spectrum index="%d" id="scan=%d" defaultArrayLength="%d">
<referenceableParamGroupRef ref="spectrum"/>
<cvParam cvRef="MS" accession="MS:1000285" name="total ion current" value="%r"/>
<scanList count="1">
<cvParam cvRef="MS" accession="MS:1000795" name="no combination" value=""/>
<scan>
<cvParam cvRef="IMS" accession="IMS:1000050" name="position x" value="%d"/>
<cvParam cvRef="IMS" accession="IMS:1000051" name="position y" value="%d"/>
</scan>
</scanList>
{precursor}<binaryDataArrayList count="2">
<binaryDataArray encodedLength="%d">
{mz}<binary/>
</binaryDataArray>
<binaryDataArray encodedLength="%d">
{intensity}<binary/>
</binaryDataArray>
</binaryDataArrayList>
</spectrum>
"""

_PRECURSOR = """\
<precursorList count="1"><precursor><selectedIonList count="1"><selectedIon>
{}</selectedIon></selectedIonList><activation>
<cvParam cvRef="MS" accession="MS:1000044" name="dissociation method" value=""/>
</activation></precursor></precursorList>
"""

_SETTINGS = """\
<scanSettingsList count="1">
<scanSettings id="scanSettings">
{}</scanSettings>
</scanSettingsList>
"""
#: The order in which spectra are written, which imzML requires a file to state.
_SCAN_ORDER = {
    "IMS:1000401": "top down",
    "IMS:1000413": "flyback",
    "IMS:1000480": "horizontal line scan",
    "IMS:1000491": "linescan left right",
}


def term(accession: str, name: str, value: object = "", unit: str = "") -> str:
    """Return the line of a ``cvParam``."""
    vocabulary = accession.partition(":")[0]
    attributes = f'cvRef="{vocabulary}" accession="{accession}" name="{name}" value="{value}"'
    return f"<cvParam {attributes}{unit}/>\n"


def array_terms(name: str, dtype: DType) -> str:
    """Return the terms that tell the ``"mz"`` or ``"intensity"`` array, and its number type."""
    if name == "mz":
        kind = term("MS:1000514", "m/z array", unit=_MZ)
    else:
        kind = term("MS:1000515", "intensity array", unit=_COUNTS)
    return kind + term(*NUMBER_TYPES[dtype.str])


def user_param(name: str, value: object, unit: str = "") -> str:
    """Return the line of a ``userParam`` whose name and value need no quoting."""
    return f'<userParam name="{name}" value="{value}"{unit}/>\n'


def beginning(
    info: ImageInfo, count: int, content: str, arrays: Sequence[str], is_imzml: bool
) -> bytes:
    """Return the document up to its first spectrum.

    `content` are the format's own terms for the file, and `arrays` those of its two arrays.
    """
    level = _ms_level(info)
    kind = term("MS:1000580", "MSn spectrum") if level > 1 else term("MS:1000579", "MS1 spectrum")
    if info.axis.is_centroid:
        kind += term("MS:1000127", "centroid spectrum")
    else:
        kind += term("MS:1000128", "profile spectrum")
    spectrum = kind + term("MS:1000511", "ms level", level)
    if (polarity := str(info.metadata.get("polarity")).lower()) in _POLARITIES:
        spectrum += term(_POLARITIES[polarity], f"{polarity} scan")
    origin, geometry = _geometry(info)
    content += user_param(ORIGIN, "{} {}".format(*origin)) * (origin != (1, 1))
    if is_imzml:
        terms = [term(*item) for item in _SCAN_ORDER.items()]
        terms += [term(key, GEOMETRY[key], *stated) for key, stated in geometry.items()]
        settings = _SETTINGS.format("".join(terms))
    else:  # ProteoWizard refuses any parameter in the scan settings
        content += "".join(
            user_param(OURS + GEOMETRY[k], *stated) for k, stated in geometry.items()
        )
        settings = ""
    return _BEGINNING.format(
        content=kind + content + _user_params(info),
        mz=arrays[0],
        intensity=arrays[1],
        spectrum=spectrum,
        software=SOFTWARE,
        version=version(SOFTWARE),
        settings=settings,
        model=ANY_MODEL,
        count=count,
    ).encode()


def spectrum_template(info: ImageInfo, mz: str, intensity: str) -> bytes:
    """Return a spectrum's XML for the ``%`` operator, with the given terms in its arrays.

    It takes the index, scan number, length, total, x and y, and then each array's encoded length
    and whatever its terms take.
    """
    precursor = finite_number(info.metadata.get("precursor")) if _ms_level(info) > 1 else None
    ion = _PRECURSOR.format(term("MS:1000744", "selected ion m/z", precursor, _MZ))
    return _SPECTRUM.format(precursor=ion if precursor else "", mz=mz, intensity=intensity).encode()


def _ms_level(info: ImageInfo) -> int:
    return max(int(finite_number(info.metadata.get("ms_level")) or 1), 1)


def _geometry(info: ImageInfo) -> tuple[tuple[int, int], dict[str, tuple[object, str]]]:
    """Return the first pixel's original (x, y), and the value and unit of each of `GEOMETRY`.

    Positions are written from 1, since several readers make an image as large as the highest.
    """

    def pair(key: str, default: float) -> list[float]:
        found = info.metadata.get(key)
        given = [finite_number(found.get(k)) if isinstance(found, dict) else None for k in "xy"]
        return [default if value is None else value for value in given]

    (x, y), offset, (rows, columns) = pair("origin", 1), pair(STAGE_OFFSET, 0), info.shape
    match info.metadata.get("crop_origin_pixels"):
        case [int(top), int(left)]:
            x, y = x + left, y + top
    lengths: dict[str, float] = {}
    if info.pixel_size_um is not None:
        height, width = map(float, info.pixel_size_um)
        offset = [offset[0] + (x - 1) * width, offset[1] + (y - 1) * height]
        lengths = {"44": math.ceil(columns * width), "45": math.ceil(rows * height)}
        lengths |= {"46": width, "47": height}
    if STAGE_OFFSET in info.metadata or (min(offset) >= 0 and any(offset)):
        lengths |= {"53": round(offset[0], 6), "54": round(offset[1], 6)}
    stated: dict[str, tuple[object, str]] = {
        "IMS:1000042": (columns, ""),
        "IMS:1000043": (rows, ""),
    }
    stated |= {f"IMS:10000{key}": (value, _MICROMETRE) for key, value in lengths.items()}
    return (int(x), int(y)), stated


def _user_params(info: ImageInfo) -> str:
    """Return the metadata's texts and numbers; its lists and tables have no place here."""

    def quoted(value: object) -> str:
        text = str(value).lower() if isinstance(value, bool) else str(value)
        return quoteattr(_NOT_XML.sub("\ufffd", text))

    return "".join(
        f'<userParam name={quoted(key)} type="xsd:{kind}" value={quoted(value)}/>\n'
        for key, value in info.metadata.items()
        if (kind := _XSD_TYPES.get(type(value)))
        and not _NOT_CARRIED.fullmatch(str(key))
        and not (info.own_mz and key == BINNING)
    )
