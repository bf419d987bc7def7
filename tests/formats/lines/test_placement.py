import base64

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats import lines
from tests.formats.masshunter.runs import PRODUCT, full_scan, transition, write_run


def write_lines(folder, *times):
    """Write lines in which each scan's intensity is its number in its line, from 1."""
    for row, line in enumerate(times, 1):
        scans = [full_scan(time, [100], [number]) for number, time in enumerate(line, 1)]
        write_run(folder / f"line{row}.d", scans)
    return folder


def write_mzml(path, scans, grid=None):
    """Write scans of one peak, each given as (intensity, {accession: value} of its scan)."""

    def terms(values):
        return "".join(f'<cvParam accession="{key}" value="{v}"/>' for key, v in values.items())

    def array(kind, value):
        text = base64.b64encode(np.float64(value).tobytes()).decode()
        described = terms({kind: "", "MS:1000523": "", "MS:1000576": ""})
        return f"<binaryDataArray>{described}<binary>{text}</binary></binaryDataArray>"

    size = terms({"IMS:1000043": grid[0], "IMS:1000042": grid[1]}) if grid else ""
    spectra = "".join(
        f'<spectrum index="{n}" id="s{n}" defaultArrayLength="1"><scanList><scan>{terms(scan)}'
        f"</scan></scanList><binaryDataArrayList>{array('MS:1000514', 100)}"
        f"{array('MS:1000515', value)}</binaryDataArrayList></spectrum>\n"
        for n, (value, scan) in enumerate(scans)
    )
    path.write_text(
        f"<mzML><scanSettingsList><scanSettings>{size}</scanSettings></scanSettingsList>"
        f"<run><spectrumList>{spectra}</spectrumList></run></mzML>"
    )
    return path


def at(y, x):
    return {"IMS:1000051": y, "IMS:1000050": x}


def picture(path, **options):
    """Return the total-ion image, with None for unsampled pixels."""
    with nm.open(path, **options) as image:
        return np.where(image.sampled().compute(), image.tic().compute(), None).tolist()


def test_an_aborted_line_is_short_and_not_stretched(tmp_path):
    write_lines(tmp_path, [0, 1, 2, 3], [7, 8], [0.2, 1.2, 2.2, 3.2])
    assert picture(tmp_path) == [[1, 2, 3, 4], [1, 2, None, None], [1, 2, 3, 4]]
    assert picture(tmp_path, serpentine=True) == [[1, 2, 3, 4], [None, None, 2, 1], [1, 2, 3, 4]]


def test_a_lost_scan_leaves_a_hole(tmp_path):
    write_lines(tmp_path, [0, 1, 2, 3, 4], [0, 1, 3, 4])
    assert picture(tmp_path) == [[1, 2, 3, 4, 5], [1, 2, None, 3, 4]]


def test_a_jittering_coarse_clock_loses_no_scan(tmp_path):
    times = np.arange(600) * 0.1037 + np.random.default_rng(0).uniform(-0.015, 0.015, (3, 600))
    assert picture(write_lines(tmp_path, *times.round(2))) == [list(range(1, 601))] * 3


def test_lines_of_other_rates_are_resampled_with_a_warning(tmp_path):
    write_lines(tmp_path, range(5), np.arange(9) / 2, [0, 1.9, 3.8], range(5))
    with pytest.warns(nm.MassImageWarning, match="4 of 22 were left out, and 2 pixels repeat"):
        assert picture(tmp_path)[1:3] == [[1, 3, 5, 7, 9], [1, 2, 2, 3, 3]]


def test_the_transitions_of_a_cycle_share_a_pixel(tmp_path):
    for row in (1, 2):
        scans = [
            transition(t + 0.24 * k, 500 + k, [90], [t + 1]) for t in range(3) for k in range(4)
        ]
        write_run(tmp_path / f"{row}.d", [s for n, s in enumerate(scans) if (row, n) != (2, 3)])
    with nm.open(tmp_path) as image:
        assert image.ion_image("500→90").compute().tolist() == [[1, 2, 3], [1, 2, 3]]
        assert image.ion_image("503→90").compute().tolist() == [[1, 2, 3], [0, 2, 3]]


def test_an_occasional_precursor_lies_where_its_full_scan_does(tmp_path):
    for row, moments in enumerate([(2, 17), (), (9,)]):
        scans = [full_scan(t, [100], [1]) for t in range(30)]
        fields = {"MSLevel": 2, "ScanType": PRODUCT, "MzOfInterest": 500}
        scans += [full_scan(t + 0.7, [60], [t], **fields) for t in moments]
        write_run(tmp_path / f"{row}.d", sorted(scans, key=lambda scan: scan.seconds))
    with pytest.warns(nm.MassImageWarning, match="1.d, have no scans of this kind"):
        found = np.array(picture(tmp_path, image=1))
    assert found.shape == (3, 30)
    assert np.argwhere(found).tolist() == [[0, 2], [0, 17], [2, 9]]


def test_speed_and_spacing_give_the_pixel_size(tmp_path):
    write_lines(tmp_path, [0, 0.5, 1], [0, 0.5, 1])
    for path, options, size in [
        (tmp_path, {"scan_speed_um_s": 40, "line_spacing_um": np.float32(150)}, (150, 20)),
        (tmp_path / "line1.d", {"scan_speed_um_s": 40}, (20, 20)),
        (tmp_path, {}, None),
    ]:
        with nm.open(path, **options) as image:
            assert image.pixel_size_um == (size and pytest.approx(size))
    with pytest.warns(nm.MassImageWarning, match="needs both"):
        nm.open(tmp_path, scan_speed_um_s=40).close()


def test_one_run_is_a_row_of_all_its_scans_or_is_folded(tmp_path):
    run = write_lines(tmp_path, [0, 1, 1.1, 9, 10]) / "line1.d"
    assert picture(run) == [[1, 2, 3, 4, 5]]
    assert picture(run, width=3) == [[1, 2, 3], [4, 5, None]]
    assert picture(run, width=3, serpentine=True) == [[1, 2, 3], [None, 5, 4]]


def test_lines_without_times_take_a_pixel_for_each_scan(tmp_path):
    write_mzml(tmp_path / "1.mzML", [(1, {}), (0, {}), (3, {})])
    write_mzml(tmp_path / "2.mzML", [(4, {})])
    with pytest.warns(nm.MassImageWarning, match="have no times"):
        assert picture(tmp_path) == [[1, 0, 3], [4, None, None]]


def test_positions_keep_their_grid_and_repeats_add_up(tmp_path):
    scans = [(1, at(2, 2)), (2, at(1, 1)), (4.5, at(2, 2))]
    path = write_mzml(tmp_path / "a.mzML", scans, grid=(2, 3))
    assert lines.describe(path).has_positions
    with pytest.warns(nm.MassImageWarning, match="1 scans repeat the position"):
        assert picture(path) == [[2, None, None], [None, 5.5, None]]
    with pytest.raises(nm.MassImageError, match="width does not apply"):
        nm.open(path, width=2)


def test_runs_with_positions_fit_together_unless_they_overlap(tmp_path):
    write_mzml(tmp_path / "1.mzML", [(1, at(51, 70)), (2, at(51, 71))])
    write_mzml(tmp_path / "2.mzML", [(3, at(50, 71)), (4, at(50, 72))])
    assert picture(tmp_path) == [[None, 3, 4], [1, 2, None]]
    write_mzml(tmp_path / "3.mzML", [(5, at(50, 72))])
    with pytest.raises(nm.MassImageError, match="cover the same pixels"):
        nm.open(tmp_path)


def test_every_point_reaches_its_pixel_across_blocks_and_batches(
    tmp_path, small_tiles, monkeypatch
):
    monkeypatch.setattr("napari_mspix.formats.lines.spool._BATCH_POINTS", 50)
    random = np.random.default_rng(2)
    cube = random.integers(0, 4, (4, 11, 40))
    cube[2:, 1:] = 0
    for row, line in enumerate(cube):
        # Some scans list their zeros, and none is sorted.
        listed = [random.permutation(np.flatnonzero(v + t % 3)) for t, v in enumerate(line)]
        scans = [full_scan(t, 100 + used, line[t, used]) for t, used in enumerate(listed)]
        write_run(tmp_path / f"{row}.d", scans)
    cube[1::2] = cube[1::2, ::-1]
    with nm.open(tmp_path, serpentine=True) as image:
        assert image.sampled().compute().all()
        np.testing.assert_array_equal(image.cube(), np.moveaxis(cube, 2, 0))
    with nm.open(tmp_path, serpentine=True, bin_ppm=50_000) as image:
        assert len(image.mz) < 10
        assert "50000 ppm" in image.metadata["binning"]
        np.testing.assert_array_equal(image.tic(), cube.sum(axis=2))


def test_a_wild_time_is_refused_before_it_makes_a_huge_image(tmp_path):
    with pytest.raises(nm.MassImageError, match="probably damaged"):
        nm.open(write_lines(tmp_path, range(5), [0, 1, 2, 3, 9e6]))


@pytest.mark.parametrize(
    "options",
    [
        {"width": 2}, {"width": 0}, {"width": 2.5}, {"scan_speed_um_s": -1}, {"image": -1},
        {"line_spacing_um": np.nan}, {"line_spacing_um": "5"}, {"serpentine": "no"},
        {"spectra": "raw"}, {"bin_ppm": 0},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_refused_by_name(tmp_path, options):
    with pytest.raises(nm.MassImageError, match=next(iter(options))):
        nm.open(write_lines(tmp_path, [0, 1], [0, 1]), **options)


def test_fragments_at_two_energies_do_not_stripe_one_image(tmp_path):
    fields = {"MSLevel": 2, "ScanType": PRODUCT, "MzOfInterest": 760.5}
    scans = [
        full_scan(n, [184], [n + 1], CollisionEnergy=(20, 35)[n % 2], **fields) for n in range(6)
    ]
    write_run(tmp_path / "a.d", scans)
    assert [picture(tmp_path / "a.d", image=k) for k in (0, 1)] == [[[1, 3, 5]], [[2, 4, 6]]]
