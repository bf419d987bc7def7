import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from lxml import etree
from pyimzml.ImzMLParser import ImzMLParser

from peers.conftest import PIXEL_SIZE_UM, SHAPE

FLOATS = "MS:1000521 MS:1000523"
#: The terms that imzML's mapping rules require of each element: one of each line's.
REQUIRED = {
    "fileContent": [
        "IMS:1000030 IMS:1000031",
        "IMS:1000080",
        "IMS:1000090 IMS:1000091 IMS:1000092",
        "MS:1000579 MS:1000580",
    ],
    "scanSettings": [
        "IMS:1000401 IMS:1000402 IMS:1000403 IMS:1000404",
        "IMS:1000410 IMS:1000411 IMS:1000412 IMS:1000413",
        "IMS:1000480 IMS:1000481",
        "IMS:1000490 IMS:1000491 IMS:1000492 IMS:1000493",
        "IMS:1000042",
        "IMS:1000043",
    ],
    "spectrum": ["MS:1000579 MS:1000580", "MS:1000127 MS:1000128"],
    "scan": ["IMS:1000050", "IMS:1000051"],
    "activation": ["MS:1000044"],
    "binaryDataArray": [
        *("MS:1000514 MS:1000515", FLOATS, "MS:1000576 MS:1000574"),
        *("IMS:1000101", "IMS:1000102", "IMS:1000103", "IMS:1000104"),
    ],
}


def test_it_has_the_required_terms_and_its_checksum(imzml):
    root = etree.parse(imzml)
    groups = {group.get("id"): group for group in root.iter("{*}referenceableParamGroup")}
    for tag, rules in REQUIRED.items():
        elements = list(root.iter("{*}" + tag))
        assert elements or tag == "activation"
        for element in elements:
            links = element.iterfind("{*}referenceableParamGroupRef")
            holders = [element, *(groups[link.get("ref")] for link in links)]
            stated = {p.get("accession") for item in holders for p in item.iterfind("{*}cvParam")}
            assert [rule for rule in rules if len(stated & set(rule.split())) != 1] == [], tag
    checksum = root.find(".//{*}cvParam[@accession='IMS:1000091']").get("value")
    assert checksum == hashlib.sha1(imzml.with_suffix(".ibd").read_bytes()).hexdigest()


@pytest.mark.filterwarnings("ignore:Accession IMS")  # it prefers a name that M2aia does not know
def test_pyimzml_reads_it(case, imzml):
    with ImzMLParser(imzml) as parser:
        case.assert_read({p[:2]: parser.getspectrum(n) for n, p in enumerate(parser.coordinates)})
        assert tuple(parser.imzmldict[f"pixel size {axis}"] for axis in "yx") == PIXEL_SIZE_UM
        assert tuple(parser.imzmldict[f"max count of pixels {axis}"] for axis in "yx") == SHAPE


def test_m2aia_reads_it(case, imzml, tmp_path):
    script, result = Path(__file__).with_name("read_with_m2aia.py"), tmp_path / "found.json"
    command = [sys.executable, script, imzml, result, "500", "100"]
    subprocess.run(command, check=True, timeout=300, cwd=tmp_path)  # it leaves its settings there
    found = json.loads(result.read_text())
    assert found["shape"] == [*SHAPE[::-1], 1]
    assert found["spacing_mm"][:2] == pytest.approx([size / 1000 for size in PIXEL_SIZE_UM[::-1]])
    spectra = {(x + 1, y + 1): arrays for (x, y, _), *arrays in found["spectra"]}
    case.assert_read(spectra, mz_error=2**-24, error=2**-24)  # it hands over single precision
    expected = np.zeros(SHAPE)
    for (x, y), (mz, values) in case.spectra.items():
        expected[y - 1, x - 1] = values[np.abs(mz - 500) <= 100].sum(dtype=float)
    np.testing.assert_allclose(found["ion"], expected, rtol=1e-6)
