import numpy as np
import pytest

import napari_mspix as nm
from tests.damage import assert_survives_damage
from tests.formats.masshunter.runs import write_export, write_icpms

ISOTOPES = [("Ti", 47, 47, 0.25), ("P", 31, 47, 0.125), ("C", 13, 13, 0.5)]
COUNTS = np.array([[1, 2, 3], [4, 0, 6.5], [7, 8, 9]])
RATES = COUNTS / [0.25, 0.125, 0.5]
HEADINGS = ["Ti47 -> 47", "P31 -> 47", "C13 -> 13"]
NAMES = ["Ti47→47", "P31→47", "C13→13"]


def assert_reads(path, names, values):
    with nm.open(path) as image:
        assert sorted(image.axis.names) == sorted(names)
        for name, expected in zip(names, np.transpose(values), strict=True):
            np.testing.assert_array_equal(image.ion_image(name), [expected])
        return image.metadata["intensity_unit"]


def batch(folder, names):
    """Write lines whose every value is their place in `names`, from 1."""
    for number, name in enumerate(names, 1):
        write_icpms(folder / name, [("P", 31, 31, 1)], [[number]] * 3)
    (folder / "Method").mkdir()
    return folder


def first_column(path):
    with nm.open(path) as image:
        return image.tic().compute()[:, 0].tolist()


@pytest.mark.parametrize(("scan_type", "names"), [(None, ["Ti47", "P31", "C13"]), ("MS_MS", NAMES)])
def test_isotopes_are_named_and_in_counts_a_second(tmp_path, scan_type, names):
    path = write_icpms(tmp_path / "1.d", ISOTOPES, COUNTS, scan_type=scan_type)
    assert assert_reads(path, names, RATES) == "counts a second"


def test_an_isotope_that_is_measured_twice_gets_two_names(tmp_path):
    path = write_icpms(tmp_path / "1.d", [("P", 31, 31, 1)] * 2, [[1, 2]], scan_type="SingleQuad")
    assert_reads(path, ["P31", "P31 (2)"], [[1, 2]])


def test_channel_numbers_are_never_taken_for_masses(tmp_path):
    path = write_icpms(tmp_path / "1.d", ISOTOPES, COUNTS, scan_type="MS_MS")
    (path / "MSTS_XAddition.xml").unlink()
    with pytest.raises(nm.MassImageError, match="MSTS_XAddition.xml, which gives"):
        nm.open(path)
    write_export(path, HEADINGS, 0 * RATES)
    assert_reads(path, NAMES, RATES)


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.upper().encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    ],
)
def test_an_export_alone_opens(tmp_path, save):
    file = write_export(tmp_path / "1.d", HEADINGS, RATES)
    file.write_bytes(save(file.read_bytes().decode()))
    assert assert_reads(tmp_path / "1.d", NAMES, RATES) == "counts a second"


def test_an_export_in_counts_needs_dwell_times_to_become_a_rate(tmp_path):
    path = write_icpms(tmp_path / "1.d", ISOTOPES, COUNTS)
    (path / "AcqData" / "MSProfile.bin").unlink()
    write_export(path, HEADINGS, COUNTS, unit="Counts")
    assert assert_reads(path, NAMES, RATES) == "counts a second"
    (path / "AcqData" / "MSTS_XSpecific.xml").unlink()
    with pytest.warns(nm.MassImageWarning, match="stay counts"):
        assert assert_reads(path, NAMES, COUNTS) == "counts"
    write_export(tmp_path / "2.d", HEADINGS, RATES)
    with pytest.raises(nm.MassImageError, match="mix counts and counts a second"):
        nm.open(tmp_path)


def test_a_cut_export_loses_its_last_scan(tmp_path):
    file = write_export(tmp_path / "1.d", HEADINGS, RATES)
    file.write_bytes(file.read_bytes().partition(b"8.0000\r\n\r\n")[0])
    with pytest.warns(nm.MassImageWarning, match="2 whole scans"):
        assert_reads(tmp_path / "1.d", NAMES, RATES[:2])


LOG = [("1.d", "Pass"), ("3.d", "Pass"), ("4.d", "Fail"), ("2.d", "Pass"), ("1.D", "Pass")]


def test_the_batch_log_orders_the_lines(tmp_path):
    folder = batch(tmp_path / "a.b", ["1.d", "2.d", "3.d", "4.d"])
    samples = "".join(
        f"<SampleParameter><SampleID>{number}</SampleID><DataFileName>{name}.d</DataFileName>"
        "</SampleParameter>"
        for number, name in [(10, 1), (2, 2), (3, 3), (0, 4)]
    )
    (folder / "Method" / "AcqMethod.xml").write_text(f'<A xmlns="Acquisition">{samples}</A>')
    assert first_column(folder) == [4, 2, 3, 1]

    rows = "".join(f"1,D:\\a.b\\{name},{result},-\n" for name, result in LOG[:4])
    (folder / "BatchLog.csv").write_text("#,File Name,Acquisition Result,Comment\n" + rows)
    with pytest.warns(nm.MassImageWarning, match="1 runs were left out.*4.d|1 of its 4 lines"):
        assert first_column(folder) == [1, 3, 0, 2]  # the failed line keeps its row

    entries = "".join(
        f"<BatchLogInfo><AcqResult>{result}</AcqResult><DataFileName>D:\\a.b\\{name}"
        "</DataFileName></BatchLogInfo>"
        for name, result in [*LOG, ("gone.d", "Pass")]
    )
    (folder / "Method" / "BatchLog.xml").write_text(f'<B xmlns="BatchLog">{entries}</B>')
    with pytest.warns(nm.MassImageWarning, match="left out|2 of its 5 lines are missing"):
        assert first_column(folder) == [3, 0, 2, 1, 0]


def test_a_log_of_other_names_is_ignored(tmp_path):
    folder = batch(tmp_path / "a.b", ["x1.d", "x2.d"])
    (folder / "BatchLog.csv").write_text("File Name,Acquisition Result\n2.d,Pass\n1.d,Pass\n")
    with pytest.warns(nm.MassImageWarning, match="names none of its runs"):
        assert first_column(folder) == [1, 2]


@pytest.mark.parametrize("evidence", ["method", "segments", "points", "export"])
def test_several_tune_modes_are_refused_by_name(tmp_path, evidence):
    folder = batch(tmp_path / "a.b", ["1.d"])
    masses = folder / "1.d" / "AcqData" / "MSTS_XSpecific.xml"
    if evidence == "method":
        elements = "".join(f"<IcpmsElement><TuneID>{n}</TuneID></IcpmsElement>" for n in (1, 4))
        (folder / "Method" / "AcqMethod.xml").write_text(f"<A>{elements}</A>")
    elif evidence == "segments":
        masses.write_text(masses.read_text().replace("</IonRecord>", "</IonRecord><IonRecord/>"))
    elif evidence == "points":
        other = write_icpms(folder / "2.d", ISOTOPES, COUNTS)
        (other / "AcqData" / masses.name).write_text(masses.read_text())
    else:
        write_export(folder / "2.d", ["P31 [He]", "P31 [H2]"], [[1, 2]])
    with pytest.raises(nm.MassImageError, match="several tune modes"):
        nm.open(folder)


def test_a_damaged_batch_gives_errors(tmp_path):
    folder = tmp_path / "a.b"
    write_icpms(folder / "1.d", ISOTOPES, COUNTS, scan_type="MS_MS")
    write_export(folder / "2.d", HEADINGS, RATES)
    (folder / "BatchLog.csv").write_text("File Name,Acquisition Result\n2.d,Pass\n1.d,Pass\n")
    assert_survives_damage(folder)
