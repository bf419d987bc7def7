"""Scans that were measured differently never share an image."""

import json

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from tests.formats.mzml.documents import at, cv, edit, fragments_of, write_imzml, write_mzml
from tests.formats.mzml.test_runs import scanning, tic, when
from tests.images import dense

SRM = cv("MS:1000583", "SRM spectrum")


def filtered(text):
    return cv("MS:1000512", "filter string", text)


FULL = filtered("FTMS + p NSI Full ms [200.00-2000.00]")
OTHERS = {
    "ITMS": filtered("ITMS + p NSI Full ms [200.00-2000.00]"),
    "SIM": filtered("FTMS + p NSI SIM ms [200.00-2000.00]"),
    "zoom": filtered("FTMS + p NSI Z ms [755.00-765.00]"),
    "m/z 700–800": filtered("FTMS + p NSI Full ms [700.00-800.00]"),
    "source 35 V": filtered("FTMS + p NSI sid=35.00 Full ms [200.00-2000.00]"),
}


@pytest.mark.parametrize("order", ["OFOFOFOF", "OOOOFFFF", "OFFOOOFF", "FFFOFFFF"])
@pytest.mark.parametrize("word", OTHERS)
def test_other_scans_are_apart_in_any_order_and_the_full_scan_is_first(tmp_path, word, order):
    scans = [(FULL if kind == "F" else OTHERS[word], [760], [n]) for n, kind in enumerate(order, 1)]
    path = write_mzml(tmp_path / "a.mzML", scans)
    for image, wanted in enumerate("FO"):
        assert tic(path, image=image) == [[n for n, k in enumerate(order, 1) if k == wanted]]
    first, second = nm.list_images(path)
    assert word in second
    assert word not in first


def test_analysers_are_also_told_by_their_instrument_configurations(tmp_path):
    path = write_mzml(tmp_path / "a.mzML", [(when(n), [500], [n + 1]) for n in range(4)])
    for n in range(4):
        edit(path, "<scan>", f'<scan instrumentConfigurationRef="{"ab"[n % 2]}">', 1)
    analysers = {"a": ("MS:1000264", "ion trap"), "b": ("MS:1000484", "orbitrap")}
    listed = "".join(
        f'<instrumentConfiguration id="{key}"><componentList><analyzer>{cv(*term)}</analyzer>'
        "</componentList></instrumentConfiguration>"
        for key, term in analysers.items()
    )
    edit(path, "<run>", f"<instrumentConfigurationList>{listed}</instrumentConfigurationList><run>")
    assert [tic(path, image=k) for k in (0, 1)] == [[[2, 4]], [[1, 3]]]


def test_an_imzml_keeps_its_analysers_apart_too(tmp_path):
    kinds = [(OTHERS["ITMS"], 1), (FULL, 10)]
    spectra = [(at(x, 1) + terms, [760], [x * value]) for x in (1, 2) for terms, value in kinds]
    path = write_imzml(tmp_path / "a.imzML", spectra)
    assert [tic(path, image=k) for k in (0, 1)] == [[[10, 20]], [[1, 2]]]


def test_sim_windows_that_nearly_agree_are_apart(tmp_path):
    windows = ["550.00-560.00", "552.00-562.00"]
    cycle = [FULL, *(filtered(f"FTMS + p NSI SIM ms [{window}]") for window in windows)]
    path = write_mzml(
        tmp_path / "a.mzML", [(terms, [555], [n]) for n, terms in enumerate(cycle, 1)] * 4
    )
    assert [tic(path, image=k) for k in range(3)] == [[[n] * 4] for n in (1, 2, 3)]


@pytest.mark.parametrize("low", [50, 100])
def test_a_waters_lock_mass_is_no_pixel_even_if_its_range_is_wider(tmp_path, low):
    functions = [2, *[1] * 9, 2, *[1] * 9]
    scans = [
        (
            scanning(low if function == 1 else 50, 1200),
            [556.277],
            [100 * function],
            f'id="function={function} scan={n}"',
        )
        for n, function in enumerate(functions)
    ]
    path = write_mzml(tmp_path / "a.mzML", scans)
    assert [tic(path, image=k) for k in (0, 1)] == [[[100] * 18], [[200] * 2]]


def test_one_transition_at_two_energies_is_two_channels(tmp_path):
    cycle = [
        (
            SRM + fragments_of(760.6) + cv("MS:1000045", "collision energy", energy),
            [184.1],
            [energy],
        )
        for energy in (20, 35)
    ]
    with nm.open(write_mzml(tmp_path / "a.mzML", cycle * 3)) as image:
        assert image.axis.names == ("760.6→184.1", "760.6→184.1 (2)")
        assert dense(image).tolist() == [[[20, 35]] * 3]


def test_an_ion_whose_stored_mz_wanders_stays_one_channel(tmp_path):
    stored = [184.1, 184.1009, 184.1, 184.1, 184.0995, 184.1]
    scans = [(SRM + fragments_of(760.6), [mz], [n]) for n, mz in enumerate(stored, 1)]
    with nm.open(write_mzml(tmp_path / "a.mzML", scans)) as image:
        assert image.axis.names == ("760.6→184.1",)
        assert dense(image).ravel().tolist() == [1, 2, 3, 4, 5, 6]


def test_two_ions_of_a_method_stay_two_however_close(tmp_path):
    cycle = [(SRM + fragments_of(760.6), [mz], [n]) for n, mz in enumerate([184.1, 184.101], 1)]
    with nm.open(write_mzml(tmp_path / "a.mzML", cycle * 5)) as image:
        assert dense(image).tolist() == [[[1, 2]] * 5]


@pytest.mark.parametrize(("version", "expected"), [("1.0", 1), ("1.1", 2)])
def test_saved_work_follows_its_image_now_that_the_widest_range_is_first(
    tmp_path, version, expected
):
    cycle = [(scanning(100, 200), [150], [1]), (scanning(100, 900), [150], [2])]
    path = write_mzml(tmp_path / "a.mzML", cycle * 4)
    source = {"paths": [{"relative": "a.mzML", "absolute": str(path)}], "image": 0}
    work = tmp_path / "a.mspix.json"
    work.write_text(json.dumps({"napari_mspix_work": version, "source": source}))
    assert tic(path, image=analysis.load_work(work).source.image) == [[expected] * 4]


def test_the_sample_of_two_analysers_is_two_images(shared_data):
    folder = shared_data / "faults" / "two_analysers"
    assert [name.split(", ")[1] for name in nm.list_images(folder)] == ["FTMS", "ITMS"]
    assert [np.shape(tic(folder, image=k)) for k in (0, 1)] == [(2, 4), (2, 4)]


def test_a_real_run_of_two_analysers_has_no_stripes(shared_data):
    with nm.open(shared_data / "mzmlb/mzdata/small_cf7d0f8.mzMLb") as image:
        assert image.shape == (1, 7)
        assert image.read(nm.Window.around(810.4155, ppm=10)).all()


def test_a_real_sim_ion_that_wanders_is_one_channel(shared_data):
    with nm.open(shared_data / "masshunter/pwiz/reserpine-MS2sim-010.d") as image:
        assert (image.shape, len(image.mz)) == ((1, 869), 1)
