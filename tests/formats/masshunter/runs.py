"""MassHunter runs, generated from the format's description."""

import struct
from dataclasses import dataclass, field

import imagecodecs
import numpy as np

FULL, SIM, MRM, PRODUCT, NEUTRAL_LOSS = 1, 2, 256, 512, 2048
CODES = {"short": "h", "int": "i", "long": "q", "float": "f", "double": "d"}

RECORD = {
    "ScanID": "int", "ScanMethodID": "int", "TimeSegmentID": "int", "ScanTime": "double",
    "MSLevel": "short", "ScanType": "int", "TIC": "double", "CalibrationID": "int",
    "IonPolarity": "short", "CollisionEnergy": "float", "MzOfInterest": "double",
    "MeasuredMassRangeMin": "double", "MeasuredMassRangeMax": "double",
}  # fmt: skip
BLOCK = {
    "SpectrumFormatID": "short", "SpectrumOffset": "long", "ByteCount": "int",
    "PointCount": "int", "UncompressedByteCount": "int",
}  # fmt: skip

#: By number: the file (2 profiles, 3 peaks), the unit (5 m/z, 7 flight time), and the types of
#: positions and intensities (3 int32, 5 float32, 6 float64).
TOF = {1: (2, 7, 6, 3), 2: (3, 7, 6, 5)}
QUADRUPOLE = {1: (3, 5, 5, 3), 2: (2, 5, 5, 3), 3: (3, 5, 5, 3)}
DOUBLE_QUADRUPOLE = {1: (3, 5, 6, 6), 2: (2, 5, 6, 6), 3: (3, 5, 6, 6)}


@dataclass
class Stored:
    """A block of a scan."""

    layout: int
    file: str
    n_points: int
    data: bytes
    expanded_size: int = 0


@dataclass
class Record:
    seconds: float
    blocks: list
    fields: dict = field(default_factory=dict)


def peaks(positions, intensities, types=("<f4", "<i4"), layout=1):
    data = np.array(positions, types[0]).tobytes() + np.array(intensities, types[1]).tobytes()
    return Stored(layout, "MSPeak.bin", len(positions), data)


def plain_profile(first, step, intensities, types=("<f4", "<i4"), layout=2):
    data = np.array([first, step], types[0]).tobytes() + np.array(intensities, types[1]).tobytes()
    return Stored(layout, "MSProfile.bin", len(intensities), data)


def lzf_profile(first, step, intensities):
    plain = plain_profile(first, step, intensities, ("<f8", "<u4")).data
    data = bytes(imagecodecs.lzf_encode(plain))
    return Stored(1, "MSProfile.bin", len(intensities), data, len(plain))


def rle_profile(first, step, intensities):
    used = np.flatnonzero(intensities).tolist()
    point, code = used[0] if used else 0, "i"
    parts = [struct.pack("<ddIi", first, step, 0x90 << 24 | len(intensities), -point)]
    for place in used:
        value = int(intensities[place])
        wanted = "b" if value < 2**7 else "h" if value < 2**15 else "i"
        while place > point or wanted != code:
            skipped = min(place - point, 31)  # what one byte can say
            parts.append(struct.pack("<" + code, -(4 * skipped + "bhi".index(wanted) + 1)))
            point, code = point + skipped, wanted
        parts.append(struct.pack("<" + code, value))
        point += 1
    return Stored(1, "MSProfile.bin", len(intensities), b"".join(parts))


def full_scan(seconds, mz, intensities, **fields):
    return Record(seconds, [peaks(mz, intensities)], fields)


def transition(seconds, precursor, products, intensities, **fields):
    fields |= {"MSLevel": 2, "ScanType": MRM, "MzOfInterest": float(np.float32(precursor))}
    return Record(seconds, [peaks(products, intensities, layout=3)], fields)


def write_run(path, records, layouts=QUADRUPOLE):
    """Write a run. With no `layouts`, its header describes neither them nor its records."""
    data = path / "AcqData"
    data.mkdir(parents=True)
    (data / "MSScan.xsd").write_text(_schema())
    files, body = {}, bytearray()
    for number, record in enumerate(records, 1):
        usual = {"ScanID": number, "ScanTime": record.seconds / 60, "MSLevel": 1, "ScanType": FULL}
        body += _pack(RECORD, usual | {"CalibrationID": 1} | record.fields)
        for block in record.blocks:
            file = files.setdefault(block.file, bytearray(b"\2\1".ljust(68, b"\0")))
            values = block.layout, len(file), len(block.data), block.n_points, block.expanded_size
            body += _pack(BLOCK, dict(zip(BLOCK, values, strict=True)))
            file += block.data
    n_blocks = len(records[0].blocks) if records and layouts else 0
    (data / "MSScan.bin").write_bytes(_header(n_blocks, layouts or {}) + body)
    for name, content in files.items():
        (data / name).write_bytes(content)
    return path


def write_calibration(run, default, flags, rows=()):
    """`default` and each of `rows` are a, t0, two limits and six coefficients."""

    def step(formula, values, flags):
        listed = "".join(f'<Value Number="{n}">{v!r}</Value>' for n, v in enumerate(values, 1))
        return (
            f"<Step><CalibrationFormula>{formula}</CalibrationFormula>"
            f"<ValueUseFlags>{flags}</ValueUseFlags><Values>{listed}</Values></Step>"
        )

    (run / "AcqData" / "DefaultMassCal.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<DefaultMassCalibration><DefaultCalibrations>'
        f'<DefaultCalibration DefaultCalibrationID="1">{step("Traditional", default[:2], 0)}'
        f"{step('Polynomial', default[2:], flags)}</DefaultCalibration>"
        "</DefaultCalibrations></DefaultMassCalibration>",
        encoding="utf-8-sig",
    )
    if len(rows):
        content = b"".join(struct.pack("<i10d", 10, *row) for row in rows)
        (run / "AcqData" / "MSMassCal.bin").write_bytes(b"\4\1".ljust(72, b"\0") + content)


def write_icpms(path, isotopes, counts, interval=0.5, scan_type=None):
    """Write a run without a schema. `isotopes` are (element, mass, product, dwell time).

    With a `scan_type` it is of a triple quadrupole, which keeps the masses in another file.
    """
    data = path / "AcqData"
    data.mkdir(parents=True)
    n, body, values = len(isotopes), b"", b"\2\1".ljust(68, b"\0")
    for number, row in enumerate(counts, 1):
        body += struct.pack(
            "<3id2i24x3i8x", number, number, 1, number * interval / 60, 1, 1, 2, 1024, 0
        )
        body += struct.pack("<iqii32x12x", 1, len(values), 28 * n, n)
        values += struct.pack(f"<{n}f{3 * n}d", *range(1, n + 1), *row, *[7.0] * 2 * n)
    (data / "MSScan.bin").write_bytes(_header(1, {}) + body)
    (data / "MSProfile.bin").write_bytes(values)
    (data / "MSScan_XSpecific.bin").write_bytes(bytes(72))
    masses = indexed = ""
    for index, (element, mass, product, dwell) in enumerate(isotopes, 1):
        masses += (
            f"<Masses><Mass>{index if scan_type else mass}</Mass><Name>{element}</Name>"
            f"<AccumulationTime>{dwell}</AccumulationTime></Masses>"
        )
        indexed += (
            f"<MSTS_XAddition_IndexedMasses><Index>{index}</Index><PrecursorIonMZ>{mass}"
            f"</PrecursorIonMZ><ProductIonMZ>{product}</ProductIonMZ></MSTS_XAddition_IndexedMasses>"
        )
    (data / "MSTS_XSpecific.xml").write_text(
        f"<IonRecords><IonRecord>{masses}</IonRecord></IonRecords>"
    )
    if scan_type:
        (path / "MSTS_XAddition.xml").write_text(
            f"<ArrayOfMSTS_XAddition><MSTS_XAddition><ScanType>{scan_type}</ScanType>"
            f"<IndexedMasses>{indexed}</IndexedMasses></MSTS_XAddition></ArrayOfMSTS_XAddition>"
        )
    return path


def write_export(path, headings, rows, unit="CPS"):
    path.mkdir(parents=True, exist_ok=True)
    lines = [rf"D:\Données\batch.b\{path.name}", f"Intensity Vs Time,{unit}", "Acquired : today"]
    lines.append(",".join(["Time [Sec]", *headings]))
    lines += [",".join(f"{v:.4f}" for v in (0.5 * n, *row)) for n, row in enumerate(rows, 1)]
    file = path / f"{path.stem}.csv"
    file.write_bytes("\r\n".join([*lines, "", "", "     Printed:today", ""]).encode())
    return file


def _pack(fields, values):
    codes = "".join(CODES[kind] for kind in fields.values())
    return struct.pack("<" + codes, *(values.get(name, 0) for name in fields))


def _header(n_blocks, layouts):
    table = b""
    for number, (file, unit, x_type, y_type) in layouts.items():
        table += struct.pack("<5i", number, file, 0, 1, 2)
        table += struct.pack("<iidii", 1, unit, 1.0, x_type, 3 if file == 2 else 2)
        table += struct.pack("<iidii", 2, 15, 1.0, y_type, 2)
    return struct.pack("<H74xii4xI", 257, n_blocks, len(layouts), 92 + len(table)) + table


def _schema():
    def complex_type(name, fields):
        elements = "".join(f'<xs:element name="{n}" type="{kind}"/>' for n, kind in fields.items())
        return (
            f'<xs:complexType name="{name}"><xs:sequence>{elements}</xs:sequence></xs:complexType>'
        )

    record, block = ({n: f"xs:{kind}" for n, kind in part.items()} for part in (RECORD, BLOCK))
    return (
        '<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><!-- <xs:element name="No"/> -->'
        + complex_type("ScanRecordType", record | {"SpectrumParamValues": "SpectrumParamsType"})
        + complex_type("SpectrumParamsType", block)
        + "</xs:schema>"
    )
