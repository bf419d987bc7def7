"""The XML that the imzML and mzMLb writers share: one spectrum for each sampled pixel."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from napari_mspix.formats.mzml.encoding import NUMBER_TYPES
from napari_mspix.formats.mzml.header import (
    ANY_MODEL,
    GEOMETRY,
    NOTES,
    ORIGIN,
    OURS,
    POLARITIES,
    SOFTWARE,
)
from napari_mspix.formats.shared.notes import portable_metadata, write_notes
from napari_mspix.formats.shared.scans import POLARITY_NAMES
from napari_mspix.formats.shared.text import to_json
from napari_mspix.model.arrays import DType
from napari_mspix.model.data.facts import clashing_keys
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.data.step import Recipe, UnknownStep
from napari_mspix.model.errors import warn

ENDING = b"</spectrumList>\n</run>\n</mzML>\n"
#: About the size of one spectrum's XML.
SPECTRUM_BYTES = 1400

_MICROMETRE = ' unitCvRef="UO" unitAccession="UO:0000017" unitName="micrometer"'
_MZ = ' unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"'
_COUNTS = ' unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts"'
_INVERSE_K0 = (
    ' unitCvRef="MS" unitAccession="MS:1002814" unitName="volt-second per square centimeter"'
)
_ARRAY_TERMS = {
    "mz": ("MS:1000514", "m/z array", _MZ),
    "intensity": ("MS:1000515", "intensity array", _COUNTS),
    "mobility": ("MS:1003006", "mean inverse reduced ion mobility array", _INVERSE_K0),
}
#: In the order in which a spectrum has them.
ARRAY_NAMES = tuple(_ARRAY_TERMS)
_POLARITIES = {POLARITY_NAMES[sign]: accession for accession, sign in POLARITIES.items()}
_XSD_TYPES = {str: "string", bool: "boolean", int: "long", float: "double"}
#: libxml2, under pyimzML and pyteomics, refuses an attribute of ten million characters.
_MOST_STEP_BYTES, _MOST_NOTES_BYTES = 2**20, 2**22
#: The mzMLb reader describes its scans under this key, and would replace a plain ``userParam``.
_SCANS = "scans"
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
<referenceableParamGroupList count="{n_groups}">
{arrays}<referenceableParamGroup id="spectrum">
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
{precursor}<binaryDataArrayList count="{count}">
{arrays}</binaryDataArrayList>
</spectrum>
"""

_GROUP = '<referenceableParamGroup id="{}Array">\n{}</referenceableParamGroup>\n'
_ARRAY = '<binaryDataArray encodedLength="%d">\n{}<binary/>\n</binaryDataArray>\n'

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
    """Return the terms that tell one of `ARRAY_NAMES`, and its number type."""
    accession, title, unit = _ARRAY_TERMS[name]
    kind = term(accession, title, unit=unit)
    return kind + term(*NUMBER_TYPES[dtype.str])


def user_param(name: str, value: object, unit: str = "") -> str:
    """Return the line of a ``userParam`` whose name and value need no quoting."""
    return f'<userParam name="{name}" value="{value}"{unit}/>\n'


def beginning(
    info: ImageInfo, count: int, content: str, arrays: Sequence[str], is_imzml: bool
) -> bytes:
    """Return the document up to its first spectrum.

    `content` are the format's own terms for the file and `metadata_params`, and `arrays` the terms
    of its arrays.
    """
    level = info.facts.ms_level or 1
    kind = term("MS:1000580", "MSn spectrum") if level > 1 else term("MS:1000579", "MS1 spectrum")
    if info.axis.is_centroid:
        kind += term("MS:1000127", "centroid spectrum")
    else:
        kind += term("MS:1000128", "profile spectrum")
    spectrum = kind + term("MS:1000511", "ms level", level)
    if polarity := info.facts.polarity:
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
        content=kind + content,
        n_groups=len(arrays) + 1,
        arrays="".join(map(_GROUP.format, ARRAY_NAMES, arrays)),
        spectrum=spectrum,
        software=SOFTWARE,
        version=version(SOFTWARE),
        settings=settings,
        model=ANY_MODEL,
        count=count,
    ).encode()


def spectrum_template(info: ImageInfo, *arrays: str) -> bytes:
    """Return a spectrum's XML for the ``%`` operator, with the given terms in its arrays.

    It takes the index, scan number, length, total, x and y, and then each array's encoded length
    and whatever its terms take.
    """
    precursor = _precursor(info)
    ion = _PRECURSOR.format(term("MS:1000744", "selected ion m/z", precursor, _MZ))
    listed = {"count": len(arrays), "arrays": "".join(map(_ARRAY.format, arrays))}
    return _SPECTRUM.format(precursor=ion if precursor else "", **listed).encode()


def _precursor(info: ImageInfo) -> float | None:
    return info.facts.precursor if (info.facts.ms_level or 1) > 1 else None


def _geometry(info: ImageInfo) -> tuple[tuple[int, int], dict[str, tuple[object, str]]]:
    """Return the first pixel's original (x, y), and the value and unit of each of `GEOMETRY`.

    Positions are written from 1, since several readers make an image as large as the highest.
    """
    facts, (rows, columns) = info.facts, info.shape
    (x, y), (top, left) = facts.origin or (1, 1), facts.crop_origin or (0, 0)
    x, y, offset = x + left, y + top, facts.stage_offset_um or (0, 0)
    lengths: dict[str, float] = {}
    if info.pixel_size_um is not None:
        height, width = map(float, info.pixel_size_um)
        offset = offset[0] + (x - 1) * width, offset[1] + (y - 1) * height
        lengths = {"44": math.ceil(columns * width), "45": math.ceil(rows * height)}
        lengths |= {"46": width, "47": height}
    if facts.stage_offset_um or (min(offset) >= 0 and any(offset)):
        lengths |= {"53": round(offset[0], 6), "54": round(offset[1], 6)}
    stated: dict[str, tuple[object, str]] = {
        "IMS:1000042": (columns, ""),
        "IMS:1000043": (rows, ""),
    }
    stated |= {f"IMS:10000{key}": (value, _MICROMETRE) for key, value in lengths.items()}
    return (int(x), int(y)), stated


def metadata_params(info: ImageInfo, name: str) -> str:
    """Return a ``userParam`` for each text and number of the metadata, and one for all the rest.

    It warns, of the file `name`, if anything is too large for that.
    """
    shortened: list[str] = []
    metadata = portable_metadata(_without_stated(info, shortened))
    lines, rest, taken = [], {}, {_SCANS, *clashing_keys(metadata)}
    for key, value in metadata.items():
        kind = _XSD_TYPES.get(type(value))
        if not kind or key in taken or key.startswith(OURS):
            rest[key] = value
            continue
        text = str(value).lower() if isinstance(value, bool) else str(value)
        key, text = (quoteattr(_NOT_XML.sub("\ufffd", part)) for part in (key, text))
        lines.append(f'<userParam name={key} type="xsd:{kind}" value={text}/>\n')
    sizes = {key: len(to_json(value)) for key, value in rest.items()}
    while sum(sizes.values()) > _MOST_NOTES_BYTES:
        largest = max(sizes, key=sizes.__getitem__)
        del sizes[largest], rest[largest]
        shortened.append(f"the metadata's {largest!r} was left out")
    if shortened:
        listed = "; ".join(dict.fromkeys(shortened))
        warn(name, f"not everything fits in its XML: {listed}. An mspix keeps that.")
    if rest:
        notes = escape(to_json(write_notes(info, rest)), {'"': "&quot;"})
        lines.append(user_param(NOTES, notes))
    return "".join(lines)


def _without_stated(info: ImageInfo, shortened: list[str]) -> ImageInfo:
    """Remove the facts that have terms of their own, and the parameters of very large steps."""

    def fitting(recipe: Recipe) -> Recipe:
        steps = list(recipe)
        for number, step in enumerate(recipe):
            if len(to_json(record := step.to_record())) > _MOST_STEP_BYTES:
                steps[number] = UnknownStep(json.dumps(record | {"with": None}))
                shortened.append(f"the step of {step.title} is described, but cannot be replayed")
        return tuple(steps)

    facts = info.facts
    stated = ["polarity", "ms_level", "origin", "stage_offset_um", "crop_origin"]
    stated += ["precursor"] * bool(_precursor(info)) + ["binning"] * info.own_mz
    changes: dict[str, Any] = dict.fromkeys(stated)
    # With the crop folded into the origin, places must be written from the new first pixel.
    sections = tuple(replace(own, recipe=fitting(own.recipe)) for own in facts.sections)
    changes |= {"sections": sections or None, "regions": facts.regions or None}
    if (recipe := fitting(facts.recipe)) != facts.recipe:
        changes["recipe"] = recipe
    return info.with_facts(**changes)
