"""NanoSIMS, imaging mass cytometry and MIBI; and the files that are only recognised."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from tests.cli.test_commands import run
from tests.damage import assert_survives_damage
from tests.formats.instruments import files
from tests.formats.instruments.files import check_figures, check_plane, expected_in

MASSES = [(26.003, "12C 14N"), (0.0, ""), (12.0, "12C")]
CHANNELS = [("Yb(172)", "CD3 (T)"), ("Ir(191)", "DNA"), ("Ag(107)", " "), ("Ir(193)", "DNA")]
MARKERS = ["CD3 (T)", "DNA (Ir191)", "Ag107", "DNA (Ir193)"]
PANEL = {"conjugates": [{"mass": 89, "target": "dsDNA"}, {"mass": 170, "target": "CD3"}]}


def stack(dtype="u2"):
    return np.random.default_rng(0).integers(1, np.iinfo(dtype).max, (3, 3, 5, 7), dtype)


@pytest.mark.parametrize(("dtype", "order", "version"), [("u2", ">", 9), ("u4", "<", 4108)])
def test_planes_are_summed_unless_one_is_asked_for(tmp_path, small_tiles, dtype, order, version):
    planes = stack(dtype)
    path = files.write_nanosims(tmp_path / "a.im", planes, MASSES, order, version)
    for plane, expected in ((None, planes.sum(axis=0, dtype="i8")), (3, planes[2])):
        with nm.open(path, plane=plane) as image:
            assert_array_equal(image.ion_images(["12C 14N", "SE", "12C"]), expected)
            assert image.pixel_size_um == (0.1, 0.1)
    with pytest.raises(nm.MassImageError, match="no plane 0; it has planes 1 to 3"):
        nm.open(path, plane=0)


def test_electrons_stay_out_of_every_normaliser_here_and_in_a_copy_or_a_study(tmp_path):
    sums = stack().sum(axis=0).astype(float)
    ions = sums[[0, 2]]
    norms = {"tic": ions.sum(axis=0), "max": ions.max(axis=0), "rms": (ions**2).mean(axis=0) ** 0.5}
    with nm.open(files.write_nanosims(tmp_path / "a.im", stack(), MASSES)) as image:
        files.assert_converts(image, tmp_path / "a.mspix")
        with nm.open(tmp_path / "a.mspix") as copy, nm.combine({"a": image, "b": copy}) as study:
            for each in (image, copy, study):
                assert_array_equal(each.read()[:5, :7], norms["tic"])
                for by, norm in norms.items():
                    assert_allclose(each.read("12C", 0, by)[:5, :7], sums[2] / norm)
                    assert_allclose(
                        each.spectrum(None, "mean", by).intensity[1], (sums[2] / norm).mean()
                    )


def test_a_cut_stack_keeps_its_whole_planes_and_a_line_scan_is_refused(tmp_path):
    path = files.write_nanosims(tmp_path / "a.im", stack(), MASSES)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.warns(nm.MassImageWarning, match="2 of its 3 planes"), nm.open(path) as image:
        assert_array_equal(image.read("12C"), stack()[:2, 2].sum(axis=0))
    with pytest.raises(nm.MassImageError, match="of type 39"):
        nm.open(files.write_nanosims(tmp_path / "b.im", stack(), MASSES, kind=39))


def acquisition():
    """Return a cube, and its records in no order."""
    random = np.random.default_rng(0)
    cube = random.gamma(1, 9, (4, 5, 4)).round(3).astype("f4")
    return cube, random.permutation([[x, y, 0, *cube[y, x]] for y, x in np.ndindex(4, 5)])


def write_imc_text(path, records):
    labels = "\t".join(f"{label}({name.replace('(', '')[:-1]}Di)" for name, label in CHANNELS)
    header = f"Start_push\tEnd_push\tPushes_duration\tX\tY\tZ\t{labels}"
    np.savetxt(
        path,
        np.pad(records, ((0, 0), (3, 0))),
        ["%d"] * 6 + ["%.3f"] * 4,
        "\t",
        header=header,
        comments="",
    )
    return path


def test_each_acquisition_is_an_image_with_its_markers_as_names(tmp_path, small_tiles):
    cube, records = acquisition()
    path = files.write_mcd(
        tmp_path / "a.mcd",
        [((9, 9), []), ((4, 5), records), ((4, 5), records.ravel()[:-9])],
        CHANNELS,
    )
    assert nm.list_images(path) == ["2: ROI 2", "3: ROI 3"]
    with (
        pytest.warns(nm.MassImageWarning, match="1 of its acquisitions are empty"),
        nm.open(path) as image,
    ):
        assert_array_equal(image.ion_images(MARKERS).transpose(1, 2, 0), cube)
        assert (image.mz.tolist(), image.pixel_size_um) == ([107, 172, 191, 193], (2, 1))
        files.assert_converts(image, tmp_path / "a.mspix")
    with pytest.warns(nm.MassImageWarning) as said, nm.open(path, image=1) as image:
        assert_allclose(image.read().sum(), records[:18, 3:].sum())
    assert "18 of its 20 pixels" in str(said[-1].message)
    with pytest.raises(nm.MassImageError, match="Float of 8 bytes"):
        nm.open(files.write_mcd(tmp_path / "b.mcd", [((4, 5), records)], CHANNELS, 8))


def two_acquisitions(path, moved, n_first=20):
    """Write the same records in reading order twice, the second time with doubled values."""
    cube = acquisition()[0]
    records = np.array([[x, y, 0, *cube[y, x]] for y, x in np.ndindex(4, 5)])
    both = [((4, 5), records[:n_first]), ((4, 5), records * [1, 1, 1, 2, 2, 2, 2])]
    return cube, files.write_mcd(path, both, CHANNELS, moved=moved)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("beyond", [28, 3 * 28 + 5, 20 * 28, 10**9])
def test_an_end_within_the_next_acquisition_adds_none_of_its_values(tmp_path, beyond):
    cube, path = two_acquisitions(tmp_path / "a.mcd", {1: (0, beyond)})
    for number in (0, 1):
        with nm.open(path, image=number) as image:
            assert_array_equal(image.ion_images(MARKERS).transpose(1, 2, 0), cube * (number + 1))
    path = two_acquisitions(tmp_path / "b.mcd", {1: (0, beyond)}, n_first=10)[1]
    with pytest.warns(nm.MassImageWarning, match="10 of its 20"), nm.open(path) as image:
        assert_allclose(image.read().sum(), cube[:2].sum(), rtol=1e-6)


def test_an_end_within_an_unlisted_acquisition_is_warned_of(tmp_path):
    cube, path = two_acquisitions(tmp_path / "a.mcd", {1: (0, 280), 2: (0, -560)})
    with pytest.warns(nm.MassImageWarning) as said, nm.open(path) as image:
        assert_array_equal(image.ion_images(MARKERS).transpose(1, 2, 0), cube)
    assert "more values than pixels" in str(said[-1].message)


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
@pytest.mark.parametrize(
    ("moved", "n_first", "image", "cause"),
    [
        ({2: (-560, 0)}, 20, 1, "starts among the values of acquisition 1"),
        ({2: (-280, 0)}, 20, 1, "starts among the values of acquisition 1"),
        ({1: (0, 140), 2: (0, -560)}, 10, 0, "some pixels occur twice"),
        ({2: (0, 10**9)}, 20, 1, "impossible"),
    ],
)
def test_values_that_may_be_anothers_point_to_the_text(tmp_path, moved, n_first, image, cause):
    path = two_acquisitions(tmp_path / "a.mcd", moved, n_first)[1]
    with pytest.raises(nm.MassImageError, match=f"a.mcd: .*{cause}.*open its .txt"):
        nm.open(path, image=image)


@pytest.mark.parametrize(("cut", "n_whole"), [(0, 20), (1, 20), (2, 19), (5, 19), (15, 19)])
def test_the_text_of_an_acquisition_keeps_its_whole_lines(tmp_path, recwarn, cut, n_whole):
    records = acquisition()[1]
    path = write_imc_text(tmp_path / "a.txt", records)
    path.write_text(path.read_text()[: -cut or None])
    with nm.open(path) as image:
        x, y = records[:n_whole, :2].T.astype(int)
        assert_allclose(
            image.ion_images(MARKERS).compute()[:, y, x].T, records[:n_whole, 3:], atol=1e-5
        )
        assert image.spectrum().n_pixels == n_whole
    assert any("cut short" in str(w.message) for w in recwarn) == (n_whole < 20)


def pulses(n_pixels=16):
    random = np.random.default_rng(0)
    return [
        [random.integers(7000, 13000, random.poisson(2)) for _ in range(3)] for _ in range(n_pixels)
    ]


@pytest.mark.parametrize(("n_written", "cut", "n_whole"), [(16, 0, 16), (16, 1, 15), (9, 0, 9)])
def test_pulses_are_counted_on_a_calibrated_axis(
    tmp_path, small_tiles, recwarn, n_written, cut, n_whole
):
    path = files.write_mibi(tmp_path / "a.bin", pulses(n_written), 4)
    path.write_bytes(path.read_bytes()[: -cut or None])
    mz = [((np.concatenate(pixel) * 0.0005 + 2.66) / 0.667) ** 2 for pixel in pulses(n_whole)]
    expected = [np.count_nonzero((own >= 100) & (own <= 150)) for own in mz] + [0] * (16 - n_whole)
    with nm.open(path) as image:
        assert_array_equal(image.read(nm.Window(100, 150)).ravel(), expected)
        assert (image.spectrum().n_pixels, image.pixel_size_um) == (n_whole, (3, 3))
        files.assert_converts(image, tmp_path / "a.mspix")
    assert any("interrupted" in str(w.message) for w in recwarn) == (n_whole < 16)


def test_the_panel_comes_from_the_file_or_the_one_beside_it_and_frames_are_refused(tmp_path):
    fov = {"panel": PANEL, "massStart": -0.3, "massStop": 0}
    (tmp_path / "b.json").write_text(json.dumps({"fov": fov}))
    for path in (
        files.write_mibi(tmp_path / "a.bin", pulses(), 4, **fov),
        files.write_mibi(tmp_path / "b.bin", pulses(), 4),
    ):
        with nm.open(path) as image:
            assert image.metadata["markers"] == {"dsDNA": [89, 88.7, 89], "CD3": [170, 169.7, 170]}
    with pytest.raises(nm.MassImageError, match="with 2 frames"):
        nm.open(files.write_mibi(tmp_path / "c.bin", pulses(), 4, n_frames=2))


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: files.write_nanosims(folder / "a.im", stack()[:1], MASSES),
        lambda folder: files.write_mcd(folder / "a.mcd", [((4, 5), acquisition()[1])], CHANNELS),
        lambda folder: write_imc_text(folder / "a.txt", acquisition()[1]),
        lambda folder: files.write_mibi(folder / "a.bin", pulses(), 4, panel=PANEL),
    ],
    ids=["nanosims", "mcd", "imc text", "mibi"],
)
def test_damage_gives_an_error_that_names_the_file(tmp_path, write):
    assert_survives_damage(write(tmp_path))


@pytest.mark.parametrize(
    ("name", "opened", "words"),
    [
        ("a.itm", "a.itm", "IONTOF.*SurfaceLab"),
        ("a.d/ser", "a.d", "solariX.*flexImaging"),
        ("a.d/1f.mcf", "a.d", "rapifleX.*flexImaging"),
        ("a.mis", "a.mis", "no timsTOF run.*imzML"),
    ],
)
def test_a_file_that_is_only_recognised_says_how_to_export_imzml(tmp_path, name, opened, words):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(b"data")
    for function in (nm.open, nm.list_images):
        with pytest.raises(nm.MassImageError, match=f"{opened}: this is .*{words}"):
            function(tmp_path / opened)


def test_public_nanosims_files_give_their_figures(shared_data):
    folder, expected = expected_in(shared_data, "nanosims")
    for name in ("OpenMIMS_doc_051117_05-32dRe-03b.im", "RTIimage.im"):
        with nm.open(folder / name) as image:
            check_figures(image, expected[name])
            for channel in expected[name]["channels"]:
                check_plane(image.read(channel["channel"] or "SE"), channel)
                assert image.axis.position(channel["channel"] or "SE") == channel["mz"]
    with pytest.raises(nm.MassImageError, match="of type 29"):
        nm.open(folder / "grain mode cameca.im")


def test_public_mass_cytometry_files_give_their_figures(shared_data):
    folder, expected = expected_in(shared_data, "imc")
    path = folder / "20210305_NE_mockData1.mcd"
    for number, figures in enumerate(expected[path.name]["acquisitions"]):
        text = folder / f"{path.stem}_ROI_00{number + 1}_{number + 1}.txt"
        with nm.open(path, image=number) as image, nm.open(text) as exported:
            check_figures(image, figures)
            assert_allclose(exported.cube(), image.cube(), atol=5.1e-4)
            for channel in figures["channels"]:
                check_plane(image.read(channel["label"]), channel)
                assert_allclose(exported.read(channel["label"]).sum(), channel["sum_in_vendor_txt"])


def test_the_public_mibi_file_gives_its_figures(shared_data):
    folder, expected = expected_in(shared_data, "mibi")
    figures = expected["fov-1-scan-1.bin"]
    with nm.open(folder / "fov-1-scan-1.bin") as image:
        check_figures(image, figures)
        for item in figures["ion_images"]:
            bins = image.axis.channels(nm.Window(*item["mz"]))
            assert [bins[0], bins[-1]] == item["time_bins"]


def test_a_markers_name_is_no_formula_alone_or_in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = {"conjugates": [{"mass": 50, "target": "CD4"}]}
    for name in "ab":
        files.write_mibi(
            tmp_path / f"{name}.bin", pulses(), 4, panel=panel, massStart=-50, massStop=90
        )
    with nm.open("a.bin") as image:
        total = image.read(nm.Window(0, 140)).sum()
        assert 0 < total == image.read("CD4").sum()
        assert analysis.roi_table(image, None, ["CD4"])["sum"].tolist() == [total]
    for line, count in (("table a.bin --mz CD4", 1), ("table a.bin b.bin", 2)):
        table = pd.read_csv(io.StringIO(run(line).stdout))
        assert table[["name", "sum"]].to_numpy().tolist() == [["CD4", total]] * count


def test_a_format_without_names_warns_that_electrons_will_count(tmp_path):
    with nm.open(files.write_nanosims(tmp_path / "a.im", stack(), MASSES)) as image:
        assert f"{image.read().sum():,}" in run(f"info {image.path} --totals").stdout
        with pytest.warns(nm.MassImageWarning, match="the electrons, at m/z 0, will count"):
            nm.write(image, tmp_path / "a.imzML")
