import os
import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.imzml import catalogue, channels
from napari_mspix.formats.imzml.checks import _unwrapped
from napari_mspix.model.geometry.region import Region
from tests.damage import assert_survives_damage
from tests.formats.mzml.documents import (
    NEGATIVE,
    POSITIVE,
    UUID,
    at,
    cv,
    edit,
    fragments_of,
    grid,
    spectra_of,
    user,
    write_imzml,
)
from tests.images import dense, random_cube

MZ = [100.0, 200.0, 300.0]
SQUARE = [(at(x, y), MZ, [x, 10 * y, 100]) for y in (1, 2) for x in (1, 2)]
SQUARE_TIC = [[111, 112], [121, 122]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Maus Gehirn é.imzML"


@pytest.fixture
def square(path):
    return write_imzml(path, SQUARE)


def tic(path, **options):
    with nm.open(path, **options) as image:
        return image.tic().compute().tolist()


@pytest.mark.parametrize("mz_type", ["f4", "f8"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("ascending", [False, True])
def test_images_equal_the_dense_truth(path, small_tiles, mz_type, packed, shared, ascending):
    cube, mz = random_cube(dtype="f4", shape=(4, 9, 40))
    mz, random = mz.astype(mz_type), np.random.default_rng(0)
    order = np.arange(len(mz)) if ascending else random.permutation(len(mz))
    spectra = spectra_of(cube[..., order], mz[order], sparse=not shared)
    random.shuffle(spectra)
    write_imzml(path, spectra, (mz_type, "f4"), shared=shared, packed=packed)
    with nm.open(path) as image:
        np.testing.assert_array_equal(image.mz, mz)
        np.testing.assert_allclose(image.spectrum().intensity, cube.sum(axis=(0, 1), dtype=float))
        for low, high in [(0, 0), (39, 39), (0, 20), (3, 39), (11, 13)]:
            found = image.ion_image(nm.Window(mz[low], mz[high])).compute()
            np.testing.assert_allclose(found, cube[..., low : high + 1].sum(axis=2, dtype=float))
        corner = image.spectrum(nm.Roi.rectangle((1, 2), (2, 6))).intensity
        np.testing.assert_allclose(corner, cube[1:3, 2:7].sum(axis=(0, 1), dtype=float))


@pytest.mark.parametrize("code", ["i1", "i2", "i4", "i8", "f4", "f8"])
def test_every_number_type_is_read(path, code):
    cube, mz = random_cube(dtype=code, shape=(1, 3, 5))
    with nm.open(write_imzml(path, spectra_of(cube, mz, False), ("f8", code))) as image:
        (block,) = image.source.blocks(Region.whole(image.shape))
    assert block.intensities.dtype == code
    np.testing.assert_array_equal(block.intensities, cube.ravel())


def test_whole_numbers_serve_as_mz(path):
    with nm.open(write_imzml(path, SQUARE, ("i4", "f4"))) as image:
        assert image.ion_image(nm.Window(150, 250)).compute().tolist() == [[10, 10], [20, 20]]


def test_text_that_is_not_in_its_declared_encoding_opens_with_a_warning(path):
    edit(write_imzml(path, SQUARE, content=user("spot", "5 µm")), "µ", b"\xb5")
    for _ in ("parsed", "cached"):
        with pytest.warns(nm.MassImageWarning, match="Windows-1252"), nm.open(path) as image:
            assert image.metadata["spot"] == "5 µm"


@pytest.mark.parametrize(
    "resave",
    [
        lambda xml: xml.encode("utf-8-sig"),
        lambda xml: xml.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda xml: xml.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        lambda xml: xml.replace('"', "'").encode(),
        lambda xml: xml.replace("><", ">\r\n\t<").replace(' value="', '\r\n value = "').encode(),
        lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1ms:", xml).encode(),
        lambda xml: re.sub(
            r"(<spectrum |<scan>|<run>)", r"<!-- <spectrumList></spectrum> -->\1", xml
        ).encode(),
        lambda xml: xml.replace("<scan>", f"<scan><!-- {at(9, 9)} -->", 1).encode(),
    ],
)
def test_the_same_xml_saved_another_way_gives_the_same_image(path, resave):
    write_imzml(path, SQUARE, content=user("spot", "5 µm"))
    path.write_bytes(resave(path.read_text("utf-8")))
    with nm.open(path) as image:
        assert image.tic().compute().tolist() == SQUARE_TIC
        assert image.metadata == {"spot": "5 µm"}


def test_the_two_files_are_paired_in_any_letter_case(square):
    xml = square.rename(square.with_name("a.imzml"))
    binary = square.with_suffix(".ibd").rename(square.with_name("A.IBD"))
    assert tic(xml) == tic(binary) == SQUARE_TIC


def test_a_missing_binary_is_named(square):
    square.with_suffix(".ibd").unlink()
    with pytest.raises(nm.MassImageError, match="Maus Gehirn é.ibd, which is missing"):
        nm.open(square)


def test_positions_may_count_from_zero(path):
    spectra = [(at(x, y), [5], [3 * y + x]) for y in range(3) for x in range(3)]
    assert tic(write_imzml(path, spectra, settings=grid(3, 3))) == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]


def test_a_stage_offset_goes_into_the_metadata(path):
    spectra = [(at(x, y), [5], [1]) for y in (7000, 7001) for x in (5000, 5001)]
    with nm.open(write_imzml(path, spectra, settings=grid(5001, 7001))) as image:
        assert (image.shape, image.metadata["origin"]) == ((2, 2), {"x": 5000, "y": 7000})


@pytest.mark.parametrize("shared", [False, True])
def test_spectra_at_one_position_are_summed(path, shared):
    write_imzml(path, SQUARE + SQUARE[:2], shared=shared)
    with pytest.warns(nm.MassImageWarning, match="2 of its spectra"):
        image = nm.open(path)
    with image:
        assert image.tic().compute().tolist() == [[222, 224], [121, 122]]
        assert image.spectrum(statistic="max").intensity.tolist() == [4, 20, 200]
        assert image.spectrum().n_pixels == 4


@pytest.mark.parametrize("shared", [False, True])
def test_an_empty_spectrum_is_sampled_and_a_missing_one_is_not(path, shared):
    spectra = [(at(2, 2), MZ, [6, 0, 3]), (at(3, 2), [], []), (at(2, 3), MZ, [0, 3, 3])]
    with nm.open(write_imzml(path, spectra, shared=shared, settings=grid(4, 4))) as image:
        assert image.shape == (4, 4)
        assert np.argwhere(image.sampled().compute()).tolist() == [[1, 1], [1, 2], [2, 1]]
        assert image.spectrum(statistic="mean").intensity.tolist() == [2, 1, 2]
        assert image.ion_image(nm.Window(150, 250)).compute().sum() == 3


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "wrong", [cv("MS:1000523", "32-bit float"), cv("MS:1000521", "64-bit float"), ""]
)
def test_the_encoded_length_settles_an_unclear_number_type(path, packed, wrong):
    edit(write_imzml(path, SQUARE, packed=packed), cv("MS:1000521", "32-bit float"), wrong)
    with pytest.warns(nm.MassImageWarning, match="read as 32-bit floats"):
        assert tic(path) == SQUARE_TIC


def test_a_binary_that_is_cut_short_names_the_pixel(square):
    binary = square.with_suffix(".ibd")
    binary.write_bytes(binary.read_bytes()[:-3])
    with pytest.raises(nm.MassImageError, match="x = 2, y = 2.*incomplete"):
        nm.open(square)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('offset" value="52"', 'offset" value="NA"', "x = 2, y = 1 has no number as the offset"),
        ('offset" value="52"', 'offset" value="-52"', "x = 2, y = 1 has its m/z array at bytes"),
        ('encoded length" value="24"', 'encoded length" value="12"', "12 bytes for the 3 values"),
        ('array length" value="3"', 'array length" value="999999999999"', "above the limit"),
        ('x" value="2"', 'x" value="1.5"', "spectrum 2 has no whole number as its position x"),
        ('x" value="2"', 'x" value="99999999999"', "above the limit"),
        ("</spectrumList></run></mzML>", "", "breaks off at spectrum 5"),
        ("<mzML", '<!DOCTYPE a [<!ENTITY b "c">]><mzML', "declares entities"),
        ("<binary>", cv("MS:1003782", "dictionary zstd compression") + "<binary>", "MS:1003782"),
    ],
)
def test_a_fault_in_the_xml_is_named(square, old, new, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.open(edit(square, old, new))


@pytest.mark.parametrize(
    ("spectra", "cause"), [([], "no spectra"), ([(at(1, 1), [], [])], "empty")]
)
def test_a_file_without_points_is_refused(path, spectra, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.open(write_imzml(path, spectra))


@pytest.mark.skipif(sys.platform == "win32", reason="it would fill 2 GiB of disk")
def test_offsets_that_wrapped_negative_are_unwrapped(square):
    last = np.array([2, 20, 500], "<f4")
    with square.with_suffix(".ibd").open("r+b") as file:
        file.seek(2**31 + 5)
        file.write(last.tobytes())
    edit(square, 'offset" value="148"', f'offset" value="{5 - 2**31}"')
    assert tic(square) == [[111, 112], [121, 522]]


@pytest.mark.parametrize("code", ["i4", "u4"])
def test_offsets_that_wrapped_several_times_are_unwrapped(code):
    true = np.arange(16, 13 * 2**30, 10**9)
    np.testing.assert_array_equal(_unwrapped(true.astype(code).astype("i8"), 13 * 2**30), true)


def test_only_positions_and_arrays_are_needed(square):
    xml = re.sub(r'<cvParam accession="IMS:1000(080|104)[^>]*>', "", square.read_text("utf-8"))
    square.write_text(re.sub("<fileDescription>.*</scanSettingsList>", "", xml), "utf-8")
    with nm.open(square) as image:
        assert (image.tic().compute().tolist(), image.pixel_size_um) == (SQUARE_TIC, None)


@pytest.mark.parametrize(
    ("x", "y", "unit", "expected"),
    [
        (30, 50, "", (50, 30)),
        (250, 500, 'unitAccession="UO:0000018"', (0.5, 0.25)),
        ("0,03", None, 'unitName="millimeter"', (30, 30)),
        (0.03, 0.05, 'unitName="mm"', (50, 30)),
        (0, 0, "", None),
    ],
)
def test_the_pixel_size_is_in_micrometres(path, x, y, unit, expected):
    settings = cv("IMS:1000046", "x", x, unit) + (cv("IMS:1000047", "y", y, unit) if y else "")
    with nm.open(write_imzml(path, SQUARE, settings=settings)) as image:
        assert image.pixel_size_um == expected


@pytest.mark.parametrize(("extent", "expected"), [(200, 100), (20000, 10000), (777, 10000)])
def test_a_lone_pixel_size_is_an_area_if_the_extent_says_so(path, extent, expected):
    settings = grid(2, 2) + cv("IMS:1000044", "x", extent) + cv("IMS:1000046", "size", 10000)
    with nm.open(write_imzml(path, SQUARE, settings=settings)) as image:
        assert image.pixel_size_um == (expected, expected)


@pytest.mark.parametrize(("start", "cause"), [(UUID.bytes_le, "byte order"), (bytes(16), "belong")])
def test_another_uuid_opens_with_a_warning(square, start, cause):
    edit(square.with_suffix(".ibd"), UUID.bytes, start)
    with pytest.warns(nm.MassImageWarning, match=cause):
        assert tic(square) == SQUARE_TIC


@pytest.mark.parametrize("shared", [False, True])
def test_ion_mobility_is_summed_over(path, shared):
    spectra = [(at(x, 1), [5, 7, 5], [x, 10, 20], [0.8, 0.8, 0.9]) for x in (1, 2)]
    with nm.open(write_imzml(path, spectra, shared=shared)) as image:
        assert dense(image).tolist() == [[[21, 10], [22, 10]]]
        assert "summed" in image.metadata["ion_mobility"]


def test_a_window_below_the_first_peak_gives_zeros(path):
    spectra = [(at(1, 1), [100, 300], [1, 2]), (at(2, 1), [200, 300], [4, 8])]
    with nm.open(write_imzml(path, spectra)) as image:
        assert image.ion_image(nm.Window(1, 50)).compute().tolist() == [[0, 0]]
        assert image.ion_image(nm.Window(1, 150)).compute().tolist() == [[1, 0]]


@pytest.mark.parametrize("shared", [False, True])
def test_binning_can_be_set_is_stated_and_conserves_the_total(path, tmp_path, shared):
    spectra = [(at(x, 1), [500, 500.0001, 700], [1, 2 * x, 8]) for x in (1, 2)]
    write_imzml(path, spectra, shared=shared)
    with nm.open(path, bin_ppm=20) as image:
        np.testing.assert_allclose(image.mz, [500, 700], rtol=10e-6)
        assert dense(image).tolist() == [[[3, 8], [5, 8]]]
        assert image.ion_image(nm.Window(499, 501)).compute().tolist() == [[3, 5]]
        copies = [nm.write(image, tmp_path / f"copy.{end}") for end in ("mspix", "imzML", "mzMLb")]
    for copy in copies:
        with nm.open(copy) as image:
            assert "20 ppm" in image.metadata["binning"]
    with nm.open(path) as image:
        assert (len(image.mz), image.metadata) == (3, {})


def test_planes_polarities_and_levels_are_separate_images(path):
    kinds = [
        (2, POSITIVE),
        (1, POSITIVE + fragments_of(609.28)),
        (1, NEGATIVE),
        (1, POSITIVE),
    ]
    write_imzml(path, [(at(n, 1, z) + terms, [n], [n]) for n, (z, terms) in enumerate(kinds, 1)])
    assert nm.list_images(path) == [
        "MS1, z = 1, positive",
        "MS1, z = 1, negative",
        "MS1, z = 2, positive",
        "MS2, z = 1, positive, precursor 609.28",
    ]
    images = [tic(path, image=number)[0] for number in range(4)]
    assert images == [[0, 0, 0, 4], [0, 0, 3, 0], [1, 0, 0, 0], [0, 2, 0, 0]]
    with pytest.raises(nm.MassImageError, match="images 0 to 3"):
        nm.open(path, image=4)


def test_a_second_opening_reads_neither_the_xml_nor_the_mz(square, monkeypatch):
    with nm.open(square) as image:
        first = image.mz.tolist(), image.metadata, image.axis.centroid
    monkeypatch.delattr(catalogue, "read_index")
    monkeypatch.delattr(channels, "AxisBuilder")
    with nm.open(square) as image:
        assert (image.mz.tolist(), image.metadata, image.axis.centroid) == first
        assert image.ion_image(nm.Window(99, 101)).compute().tolist() == [[1, 2], [1, 2]]
    assert len(list(square.parent.iterdir())) == 2


def test_a_changed_binary_is_not_served_stale(square):
    tic(square)
    binary = square.with_suffix(".ibd")
    before = binary.stat()
    edit(binary, np.float64(300).tobytes(), np.float64(400).tobytes())
    os.utime(binary, ns=(before.st_atime_ns, before.st_mtime_ns))
    with nm.open(square) as image:
        assert image.mz.tolist() == [100, 200, 400]


def test_an_image_serves_many_threads_and_pickles(path):
    cube, mz = random_cube(dtype="f4")
    with nm.open(write_imzml(path, spectra_of(cube, mz))) as image, ThreadPoolExecutor(6) as pool:
        planes = list(pool.map(lambda value: image.read(nm.Window(value, value)), mz))
        np.testing.assert_array_equal(np.dstack(planes), cube)
        with pickle.loads(pickle.dumps(image)) as copy:
            np.testing.assert_array_equal(dense(copy), cube)


def test_opening_can_be_cancelled(square):
    def cancel(fraction):
        raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        nm.open(square, progress=cancel)
    assert tic(square) == SQUARE_TIC


@pytest.mark.parametrize("options", [{}, {"shared": True}, {"packed": True}])
def test_damage_is_survived(path, options):
    write_imzml(path, SQUARE, settings=grid(2, 2), **options)
    assert_survives_damage(path, [path, path, path.with_suffix(".ibd")])
