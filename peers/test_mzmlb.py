import base64
import subprocess

import h5py
import pytest
from lxml import etree
from pyteomics import mzml, mzmlb

import napari_mspix as nm
from peers.conftest import PIXEL_SIZE_UM

#: An array's dataset, offset and length, by their names in versions 1.0 and 0.6.
LINKS = [
    ("external HDF5 dataset", "external dataset"),
    ("external offset",),
    ("external array length",),
]


def arrays_of(spectrum):
    return spectrum["m/z array"], spectrum["intensity array"]


def inlined(path):
    """Return an mzML of the same XML, since Debian's ProteoWizard was built without mzMLb."""
    with h5py.File(path) as file:
        root = etree.fromstring(file["mzML"][()].tobytes())
        for array in root.iter("{*}binaryDataArray"):
            links = [next(p for p in array if p.get("name") in names) for names in LINKS]
            name, start, length = (link.get("value") for link in links)
            sizes = [p for p in array if p.get("name") == "external encoded length"]
            if "numpress" in name:
                length = sizes[0].get("value") if sizes else array.get("encodedLength")
            text = base64.b64encode(file[name][int(start) : int(start) + int(length)].tobytes())
            for link in links + sizes:
                array.remove(link)
            for term in array.iterfind("{*}cvParam[@accession='MS:1000574']"):  # HDF5 undid it
                term.attrib.update({"accession": "MS:1000576", "name": "no compression"})
            array.set("encodedLength", str(len(text)))
            array.find("{*}binary").text = text
    target = path.with_suffix(".mzML")
    etree.ElementTree(root).write(target, xml_declaration=True, encoding="UTF-8")
    return target


def stated_size(path):
    stated = {p.get("name"): p.get("value") for p in etree.parse(path).iter("{*}userParam")}
    return tuple(float(stated[f"napari-mspix pixel size {axis}"]) for axis in "yx")


@pytest.mark.parametrize("level", [0, 2])
def test_pyteomics_reads_it(case, tmp_path, vocabulary, level):
    path = nm.write(case.image, tmp_path / "out.mzMLb", compression_level=level)
    with mzmlb.MzMLb(str(path), cv=vocabulary) as reader:
        scans = ((item["scanList"]["scan"][0], arrays_of(item)) for item in reader)
        case.assert_read({(int(s["position x"]), int(s["position y"])): a for s, a in scans})


@pytest.mark.parametrize("version", ["1.0", "0.6"])
@pytest.mark.parametrize("options", [{}, {"mz_numpress": "linear", "intensity_numpress": "slof"}])
def test_proteowizard_converts_it(case, tmp_path, vocabulary, version, options):
    path = inlined(nm.write(case.image, tmp_path / "out.mzMLb", version=version, **options))
    command = ["msconvert", path, "--64", "--outdir", tmp_path / "theirs"]
    subprocess.run(command, check=True, timeout=300)
    (theirs,) = (tmp_path / "theirs").iterdir()
    errors = (1e-7, 5e-4) if options else (0, 0)
    with mzml.MzML(str(theirs), cv=vocabulary) as reader:
        # It does not know the terms for a position, and keeps only their values.
        scans = etree.parse(theirs).iter("{*}scan")
        places = [tuple(int(term.get("value")) for term in scan) for scan in scans]
        case.assert_read(dict(zip(places, map(arrays_of, reader), strict=True)), *errors)
    assert stated_size(theirs) == PIXEL_SIZE_UM
