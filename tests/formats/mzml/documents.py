"""imzML, mzML and mzMLb files, built from the formats' descriptions without the library."""

import base64
import uuid
import zlib

import h5py
import numpy as np

UUID = uuid.UUID("12345678-90ab-4cde-af12-34567890abcd")
TYPES = {
    "f4": ("MS:1000521", "32-bit float"),
    "f8": ("MS:1000523", "64-bit float"),
    "i1": ("IMS:1100000", "8-bit integer"),
    "i2": ("IMS:1100001", "16-bit integer"),
    "i4": ("MS:1000519", "32-bit integer"),
    "i8": ("IMS:1000142", "64-bit integer"),
}
KINDS = (
    ("MS:1000514", "m/z array"),
    ("MS:1000515", "intensity array"),
    ("MS:1003006", "mean inverse reduced ion mobility array"),
)


def cv(accession, name, value="", more=""):
    return f'<cvParam accession="{accession}" name="{name}" value="{value}" {more}/>'


def user(name, value=""):
    return f'<userParam name="{name}" value="{value}"/>'


POSITIVE, NEGATIVE = cv("MS:1000130", "positive scan"), cv("MS:1000129", "negative scan")
ZLIB = cv("MS:1000574", "zlib compression")


def at(x, y, z=None):
    terms = cv("IMS:1000050", "position x", x) + cv("IMS:1000051", "position y", y)
    return terms if z is None else terms + cv("IMS:1000052", "position z", z)


def grid(columns, rows):
    return cv("IMS:1000042", "max count x", columns) + cv("IMS:1000043", "max count y", rows)


def fragments_of(precursor):
    return cv("MS:1000511", "ms level", 2) + cv("MS:1000744", "selected ion m/z", precursor)


def array(number, code, terms, binary="", attributes=""):
    return (
        f"<binaryDataArray {attributes}>{cv(*KINDS[number])}{cv(*TYPES[code])}{terms}"
        f"<binary>{binary}</binary></binaryDataArray>"
    )


def spectrum(terms, arrays, attributes=""):
    return (
        f'\n<spectrum defaultArrayLength="0" {attributes}><scanList><scan>{terms}</scan></scanList>'
        f"\n<binaryDataArrayList>{''.join(arrays)}</binaryDataArrayList></spectrum>"
    )


def document(spectra, content="", settings=""):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<mzML xmlns="http://psi.hupo.org/ms/mzml">'
        f"<fileDescription><fileContent>{content}</fileContent></fileDescription>"
        f"<scanSettingsList><scanSettings>{settings}</scanSettings></scanSettingsList>"
        f"<run><spectrumList>{''.join(spectra)}\n</spectrumList></run></mzML>"
    )


def write_imzml(
    path, spectra, types=("f8", "f4", "f4"), *, shared=False, packed=False, content="", settings=""
):
    """Write spectra of (terms, m/z, intensities, and perhaps mobilities).

    `packed` is True for zlib, or another compression's term and function.
    """
    packing, pack = (ZLIB, zlib.compress) if packed is True else packed or ("", bytes)
    data, texts, places = bytearray(UUID.bytes), [], {}
    for terms, *columns in spectra:
        arrays = []
        for number, (values, code) in enumerate(zip(columns, types, strict=False)):
            if number or not (shared and places):
                raw = pack(np.asarray(values, f"<{code}").tobytes())
                places[number] = (
                    cv("IMS:1000102", "external offset", len(data))
                    + cv("IMS:1000103", "external array length", len(values))
                    + cv("IMS:1000104", "external encoded length", len(raw))
                )
                data += raw
            arrays.append(array(number, code, places[number] + packing))
        texts.append(spectrum(terms, arrays))
    content += cv("IMS:1000080", "universally unique identifier", f"{{{UUID}}}")
    path.write_text(document(texts, content, settings), "utf-8")
    path.with_suffix(".ibd").write_bytes(data)
    return path


def inline(number, raw, code="f8", terms=""):
    return array(number, code, terms, base64.b64encode(raw).decode())


def write_mzml(path, spectra, **header):
    """Write spectra of (terms, m/z, intensities, and perhaps attributes)."""
    texts = []
    for terms, mz, values, *attributes in spectra:
        arrays = [
            inline(0, np.asarray(mz, "<f8").tobytes()),
            inline(1, zlib.compress(np.asarray(values, "<f4").tobytes()), "f4", ZLIB),
        ]
        texts.append(spectrum(terms, arrays, *attributes))
    path.write_text(document(texts, **header), "utf-8")
    return path


def write_mzmlb(path, spectra, version="1.0", mz_terms=ZLIB, **filters):
    """Write spectra of (terms, stored m/z, intensities). Numpress m/z come as bytes."""
    texts, stored = [], {"masses": [], "heights": []}
    for terms, *columns in spectra:
        arrays = []
        for number, (name, values) in enumerate(zip(stored, columns, strict=True)):
            values = np.frombuffer(values, "V1") if isinstance(values, bytes) else values
            place = name, sum(map(len, stored[name])), len(columns[1])
            size = len(values) if values.dtype.kind == "V" else 0
            if version == "0.6":
                names = "dataset", "offset", "array length", "encoded length"
                links = [
                    user(f"external {n}", v) for n, v in zip(names, (*place, size), strict=True)
                ]
            else:
                links = [cv(f"MS:100284{n}", "external", v) for n, v in enumerate(place, start=1)]
            code = "f4" if values.itemsize == 4 else "f8"
            described = "".join(links) + (ZLIB if number else mz_terms)
            attributes = f'encodedLength="{size * (version == "1.0")}"'
            arrays.append(array(number, code, described, attributes=attributes))
            stored[name].append(values)
        texts.append(spectrum(terms, arrays))
    with h5py.File(path, "w") as file:
        file["mzML"] = np.frombuffer(document(texts).encode(), "i1")
        file["mzML"].attrs["version"] = np.bytes_(f"mzMLb {version}")
        for name, parts in stored.items():
            file.create_dataset(name, data=np.concatenate(parts), chunks=(7,), **filters)
    return path


def spectra_of(cube, mz, sparse=True):
    """Return a spectrum for each pixel of a cube, without its zeros if `sparse`."""
    keep = cube != 0 if sparse else np.ones(cube.shape, bool)
    return [
        (at(x + 1, y + 1), mz[keep[y, x]], cube[y, x][keep[y, x]])
        for y, x in np.ndindex(cube.shape[:2])
    ]


def edit(path, old, new, count=-1):
    data = path.read_bytes()
    old, new = (text.encode() if isinstance(text, str) else text for text in (old, new))
    assert old in data
    path.write_bytes(data.replace(old, new, count))
    return path
