"""Instruments' files, built from their layouts without the readers' help."""

import contextlib
import json
import sqlite3
import struct

import imagecodecs
import numpy as np

import napari_mspix as nm

MODEL_1 = {
    "Id": 1,
    "ModelType": 1,
    "DigitizerTimebase": 0.2,
    "DigitizerDelay": 44606.8,
    "T1": 25.0,
    "T2": 24.0,
    "dC1": 20.0,
    "dC2": 0.0,
}
MODEL_1 |= {"C0": 324.95, "C1": 152985.4, "C2": 0.00122, "C3": 0.0, "C4": -0.0185}


def tims_mz(indices, t1, row=MODEL_1):
    """The formula of model 1, step by step."""
    k = 1 + 1e-6 * row["dC1"] * (row["T1"] - t1)
    b, a = np.sqrt(1e12 / (row["C1"] * k)), row["C2"] / k
    d = row["DigitizerDelay"] + np.asarray(indices) * row["DigitizerTimebase"] - row["C0"]
    return (2 * d / (b + np.sqrt(b * b + 4 * a * d))) ** 2 - row["C4"]


def packed_planes(words):
    planes = np.asarray(words, "<u4").view("u1").reshape(-1, 4).T
    return imagecodecs.zstd_encode(np.ascontiguousarray(planes), level=1)


def tdf_frame(scans, indices, counts, n_scans):
    """Points, sorted by scan and then by index, as a frame's bytes and its row of Frames."""
    steps = np.diff(indices, prepend=-1)
    firsts = np.flatnonzero(np.diff(scans, prepend=-1))
    steps[firsts] = indices[firsts] + 1
    sizes = 2 * np.bincount(scans, minlength=n_scans)[:-1]
    words = np.concatenate([[n_scans], sizes, np.column_stack([steps, counts]).ravel()])
    data = packed_planes(words) if len(scans) else b""
    facts = {"NumPeaks": len(scans), "NumScans": n_scans, "AccumulationTime": 30.0}
    return struct.pack("<II", 8 + len(data), n_scans) + data, facts


def tsf_frame(indices, heights, profile=None):
    stored = np.asarray(indices, "<f8").tobytes() + np.asarray(heights, "<f4").tobytes()
    lines = imagecodecs.zstd_encode(stored, level=1) if len(indices) else b""
    data = lines + (b"" if profile is None else packed_planes(profile))
    return struct.pack("<II", 8 + len(data), len(lines)) + data, {"NumPeaks": len(indices)}


def write_tims(path, kind, frames, n_samples, calibrations=(MODEL_1,), **settings):
    """`frames` yields each one's bytes, its own columns of Frames, and its (x, y, region)."""
    path.mkdir()
    rows, places = [], []
    with (path / f"analysis.{kind}_bin").open("wb") as file:
        file.write(bytes(64))
        for number, (data, facts, (x, y, region)) in enumerate(frames, 1):
            usual = {
                "Id": number,
                "Polarity": "-",
                "MsMsType": 0,
                "MzCalibration": 1,
                "T1": 25.3,
                "T2": 24.0,
            }
            rows.append(usual | facts | {"TimsId": file.tell()})
            place = {
                "Frame": number,
                "SpotName": f"A{number}",
                "RegionNumber": region,
                "XIndexPos": x,
                "YIndexPos": y,
            }
            places.append(
                place | {"MotorPositionX": 900 * region + 19.98 * x, "MotorPositionY": -50.03 * y}
            )
            file.write(data)
    usual = {
        "TimsCompressionType": 2 if kind == "tdf" else 3,
        "DigitizerNumSamples": n_samples,
        "MaldiApplicationType": "Imaging",
        "HasLineSpectra": 1,
    }
    pairs = [{"Key": key, "Value": str(value)} for key, value in (usual | settings).items()]
    tables = {
        "GlobalMetadata": pairs,
        "Frames": rows,
        "MaldiFrameInfo": places,
        "MzCalibration": calibrations,
    }
    with contextlib.closing(sqlite3.connect(path / f"analysis.{kind}")) as database, database:
        database.execute("PRAGMA page_size = 512")  # so that damage finds what is in use
        for name, table in tables.items():
            first, *others = table[0]
            key = "TEXT" if first == "Key" else "INTEGER PRIMARY KEY"
            database.execute(f"CREATE TABLE {name} ({first} {key}, {', '.join(others)})")
            marks = ", ".join(f":{column}" for column in table[0])
            database.executemany(f"INSERT INTO {name} VALUES ({marks})", table)
    return path


def edit_database(run, statement):
    with contextlib.closing(sqlite3.connect(next(run.glob("*.t?f")))) as database, database:
        database.execute(statement)


def waters_values(size, masses, intensities):
    """Whole intensities below 2**21, and masses below 2,048 in steps of 2**-16."""
    counts, digits = np.asarray(intensities, "u8"), np.rint(np.asarray(masses) * 2**16).astype("u8")
    if size == 4:
        return (counts | 21 << 22).astype("<u4").tobytes()
    if size == 8:
        return (counts | 21 << 22 | digits << 32 | 11 << 59).astype("<u8").tobytes()
    words = [counts | 21 << 22, digits | 11 << 27, 0 * counts]
    return (
        np.column_stack(words)
        .astype("<u4")
        .tobytes()
        .ljust(size * len(counts), b"\0")[: size * len(counts)]
    )


def write_waters(path, functions, calibration="1e-3,0.9996,2e-5,T1"):
    """A function has a `code`, a `size`, `scans` of (x, y, masses, values), and any `pairs`.

    It may have the `times` of its scans, their `flags`, and a `long` index.
    """
    path.mkdir()
    described, header = b"", "$$ Acquired Name: caf\xe9\r\n"
    for number, function in enumerate(functions, 1):
        pairs = np.zeros((2, 32), "<f4")
        pairs[:, : len(function.get("pairs", ()))] = np.reshape(
            function.get("pairs", ()), (-1, 2)
        ).T
        described += struct.pack("<H", function["code"]).ljust(0xA0, b"\0") + pairs.tobytes()
        header += f"$$ Cal Function {number}: {calibration}\r\n"
        fields = struct.pack("<3H42x", 9, 3, 2) + struct.pack("<3H42x", 10, 3, 6)
        index, data, statistics = b"", b"", struct.pack("<4H24x", 128, 1, 10, 2) + fields
        for time, (x, y, masses, intensities) in enumerate(function["scans"]):
            word = len(intensities) | function.get("flags", 0x20) << 22
            fields = word, sum(intensities), function.get("times", range(10**9))[time] / 60
            index += (
                struct.pack("<4xIff6xQ", *fields, len(data))
                if function.get("long")
                else struct.pack("<IIff6x", len(data), *fields)
            )
            data += waters_values(function["size"], masses, intensities)
            statistics += struct.pack("<2x2f", x, y)
        for suffix, content in (("IDX", index), ("dat", data), ("STS", statistics)):
            (path / f"_FUNC{number:03d}.{suffix}").write_bytes(content)
    (path / "_FUNCTNS.INF").write_bytes(described)
    (path / "_header.txt").write_bytes(header.encode("latin-1"))
    return path


def write_hdi(path, masses, pixels):
    """`masses` are one or two rows, and `pixels` are (x, y, values)."""
    count = len(masses[0])
    rows = [[], [5, "", "", *[0] * count, ""], ["", "", "", *range(1, count + 1), ""]]
    rows += [["", "", "", *row, ""] for row in masses]
    rows += [
        [n, f"{x:.6g}", f"{y:.6g}", *values, 1, n] for n, (x, y, values) in enumerate(pixels, 1)
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return path


def write_nanosims(path, planes, masses, order="<", version=4108, kind=27, timing=None):
    """`planes` is (planes, masses, rows, columns), and `masses` are (mass, label).

    `timing` is the dwell time in seconds, and the dead time in ns of up to five detectors.
    """
    first = 652 if version >= 4108 else 452
    header = bytearray(first + 192 * len(masses) + 1800 * bool(timing) + 84)
    struct.pack_into(f"{order}5i", header, 0, version, kind, len(header), 0, 1)
    struct.pack_into(f"{order}i", header, 408, len(masses))
    for number, (mass, label) in enumerate(masses):
        struct.pack_into(f"{order}d", header, first + 192 * number + 8, mass)
        struct.pack_into("64s", header, first + 192 * number + 65, label.encode())
    count, depth, rows, columns = planes.shape
    if timing:
        struct.pack_into("16s", header, record := first + 192 * depth, b"Anal_param_nano")
        for number in range(depth):
            at, seconds = first + 192 * number, timing[0] * rows * columns
            struct.pack_into(f"{order}i", header, at, number + 1)
            struct.pack_into(f"{order}d", header, at + 32, seconds)
            struct.pack_into(f"{order}i", header, record + 1644 + 16 * number, timing[1])
    struct.pack_into(
        f"{order}i6hi",
        header,
        len(header) - 84,
        84,
        0,
        columns,
        rows,
        planes.itemsize,
        depth,
        count,
        100 * columns,
    )
    path.write_bytes(header + planes.astype(planes.dtype.newbyteorder(order)).tobytes())
    return path


def write_mibi(path, pixels, side, n_frames=1, **fov):
    """Each pixel is a list of triggers, and each of those a list of time bins."""
    calibration = {"massGain": 0.667, "massOffset": -2.66, "timeResolutionNanoS": 0.5}
    timing = {"massCalibration": calibration, "tofApp": {"recordLength": 13800}}
    text = (
        json.dumps({"fov": {"fovSizeMicrons": 3 * side, "fullTiming": timing, **fov}}).encode()
        + b"\0"
    )
    head = (
        struct.pack("<6s6H", b"ADQ V2", side, side, len(pixels[0]), n_frames, 500, len(text)) + text
    )
    bodies = [
        b"".join(
            struct.pack("<6xH", len(bins)) + b"".join(struct.pack("<HBH", b, 3, 900) for b in bins)
            for bins in triggers
        )
        for triggers in pixels
    ]
    offsets = np.zeros(side * side, "<u8")
    offsets[: len(bodies)] = len(head) + offsets.nbytes + np.cumsum([0, *map(len, bodies[:-1])])
    path.write_bytes(head + offsets.tobytes() + b"".join(bodies))
    return path


def write_mcd(path, acquisitions, channels, value_bytes=4, moved=None):
    """An acquisition is its (rows, columns) and its records. A channel is (name, label).

    `moved` has, by an acquisition's number, the bytes by which its stated start and end are wrong.
    """

    def element(tag, **children):
        return f"<{tag}>{''.join(f'<{k}>{v}</{k}>' for k, v in children.items())}</{tag}>"

    data = bytes(7)
    xml = (
        element("Slide", ID=1)
        + element("Panorama", ID=1, SlideID=1, Type="Default")
        + element("AcquisitionROI", ID=1, PanoramaID=1)
    )
    for number, ((rows, columns), records) in enumerate(acquisitions, 1):
        start, data = len(data), data + np.asarray(records, "<f4").tobytes()
        errors = (moved or {}).get(number, (0, 0))
        place = {
            "DataStartOffset": start + errors[0],
            "DataEndOffset": len(data) + errors[1],
            "MaxX": columns,
            "MaxY": rows,
        }
        steps = {"AblationDistanceBetweenShotsX": 1, "AblationDistanceBetweenShotsY": 2}
        xml += element(
            "Acquisition",
            ID=number,
            AcquisitionROIID=1,
            Description=f"ROI {number}",
            ValueBytes=value_bytes,
            **place,
            **steps,
        )
        for order, (name, label) in enumerate([*zip("XYZ", "XYZ", strict=True), *channels]):
            xml += element(
                "AcquisitionChannel",
                AcquisitionID=number,
                OrderNumber=order,
                ChannelName=name,
                ChannelLabel=label,
            )
    path.write_bytes(
        data + f'<MCDSchema xmlns="urn:mcd">{xml}</MCDSchema>'.encode("utf-16-le") + bytes(9)
    )
    return path


def expected_in(shared_data, format):
    folder = shared_data / "instruments" / format
    return folder, json.loads((folder / "expected.json").read_text("utf-8"))


def check_figures(image, figures):
    """Compare an image with whichever figures of an expected.json are given."""
    found = {
        "shape": list(image.shape),
        "pixel_size_um": image.pixel_size_um,
        "sampled_pixels": image.spectrum().n_pixels,
        "total_intensity": image.spectrum().intensity.sum(),
    }
    assert figures.keys() & found.keys()
    for key in figures.keys() & found.keys():
        np.testing.assert_allclose(found[key], figures[key], rtol=1e-12, err_msg=key)
    for item in figures.get("pixel_totals", ()):
        assert image.read()[*item["pixel"]] == item["total"]
    for item in figures.get("ion_images", ()):
        check_plane(image.read(nm.Window(*item["mz"])), item)


def check_plane(plane, figures):
    np.testing.assert_allclose(plane.sum(), figures["sum"], rtol=1e-12)
    if "brightest_pixel" in figures:
        assert plane[*figures["brightest_pixel"]] == plane.max() == figures["brightest_value"]
    for item in figures.get("pixels", ()):
        assert plane[*item["pixel"]] == item["value"]


def assert_converts(image, path):
    """Writing mspix must keep every channel, pixel and point."""
    windows = [
        nm.Window(*pair) for pair in np.quantile(image.mz, [[0, 0.3], [0.3, 0.51], [0.6, 1]])
    ]
    with nm.open(nm.write(image, path)) as copy:
        assert (copy.axis.names, copy.pixel_size_um) == (image.axis.names, image.pixel_size_um)
        np.testing.assert_array_equal(copy.mz, image.mz)
        np.testing.assert_array_equal(copy.sampled(), image.sampled())
        np.testing.assert_allclose(copy.ion_images(windows), image.ion_images(windows), rtol=1e-13)
        np.testing.assert_allclose(copy.read(), image.read(), rtol=1e-13)
    assert not nm.validate(path)
