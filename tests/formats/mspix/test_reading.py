import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from tests.damage import assert_survives_damage
from tests.images import dense, mspix_parts, random_cube, save_loose, save_packed, write_mspix

CUBE, MZ = random_cube()


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_every_public_dialect_gives_the_expected_image_scanned_and_indexed(
    shared_data, monkeypatch
):
    folder = shared_data / "mspix" / "dialects"
    with np.load(folder / "expected.npz") as stored:
        cube, mz, pixel_size = stored["cube"], stored["mz"], stored["pixel_size_um"]
    paths = [path for path in folder.iterdir() if path.suffix.lower() == ".mspix"]
    assert len(paths) == 13
    monkeypatch.setattr("napari_mspix.engine.tiles._INDEXED_COST", 0)
    for path in paths:
        with nm.open(path) as image, monkeypatch.context() as patch:
            assert_array_equal(image.mz, mz)
            assert image.pixel_size_um == tuple(pixel_size)
            assert_array_equal(image.tic(), cube.sum(axis=2))
            assert_array_equal(dense(image), cube)
            scanned = image.ion_image(nm.Window(mz[2], mz[7]), level=1).compute()
            image.build_index()
            patch.delattr("napari_mspix.engine.sums.scan.add_windows")
            assert_array_equal(dense(image), cube)
            assert_array_equal(image.ion_image(nm.Window(mz[2], mz[7]), level=1), scanned)


def test_two_grids_gives_every_published_figure(shared_data):
    expected = json.loads((shared_data / "mspix" / "two_grids.expected.json").read_text())
    with nm.open(shared_data / "mspix" / "two_grids.mspix") as image:

        def at_each_ion(function):
            return {
                mz: function(nm.Window.around(float(mz), da=0.05))
                for mz in expected["ion_image_sums"]
            }

        def of(roi):
            spectrum = image.spectrum(roi)
            return at_each_ion(lambda w: spectrum.intensity[image.axis.channels(w)].sum())

        assert expected == {
            "shape": list(image.shape),
            "channels": len(image.mz),
            "entries": image.source.info.n_entries,
            "total": image.tic().sum().compute(),
            "sampled_pixels": image.sampled().sum().compute(),
            "ion_image_sums": at_each_ion(lambda w: image.ion_image(w).sum().compute()),
            "pixel_row500_col300": of(nm.Roi.pixel(500, 300)),
            "rows_400_to_599_cols_200_to_549": of(nm.Roi.rectangle((399.5, 199.5), (599.5, 549.5))),
        }


def test_masses_come_before_times_and_labels_follow_the_sorted_axis(tmp_path):
    times, labels = np.arange(12) * 100.0, list("abcdefghijkl")
    extra = {
        "mass_channels": MZ[::-1].tolist(),
        "labels": labels,
        "width_mm": 0.018,
        "height_mm": 0.018,
    }
    with nm.open(write_mspix(tmp_path / "a.mspix", CUBE[..., ::-1], times, **extra)) as image:
        assert_array_equal(image.mz, MZ)
        assert_array_equal(image.axis.uncalibrated, times[::-1])
        assert_array_equal(dense(image), CUBE)
        assert image.metadata["labels"] == labels[::-1]
        assert image.pixel_size_um == (3, 2)


@pytest.mark.parametrize(("version", "marks"), [("1.0.0", False), ("1.0.5", True), ("1.7", True)])
def test_an_empty_pixel_is_unsampled_from_version_1_0_5(tmp_path, version, marks):
    cube = np.array([[[4], [0]]], "u2")
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, [1], version=version)) as image:
        assert image.sampled().compute().tolist() == [[True, not marks]]
        assert image.spectrum(statistic="mean").intensity.tolist() == [4 if marks else 2]


@pytest.mark.parametrize("fault", ["wrapped", "missing", "spectrum"])
def test_wrong_totals_are_ignored_with_one_warning_and_are_a_finding(tmp_path, fault):
    arrays, metadata = mspix_parts(CUBE, MZ)
    if fault == "wrapped":
        arrays["pixel_intensities"] = CUBE.sum(axis=2).astype("u2")
    elif fault == "missing":
        del arrays["pixel_intensities"]
    else:
        metadata["spectral_intensities"][3] += 1
    path = save_loose(tmp_path / "a.mspix", arrays, metadata)
    with pytest.warns(nm.MassImageWarning, match="totals") as caught, nm.open(path) as image:
        assert_array_equal(image.tic(), CUBE.sum(axis=2))
        assert_array_equal(image.spectrum().intensity, CUBE.sum(axis=(0, 1)))
    assert len(caught) == len(nm.validate(path)) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_an_ordinary_untidy_folder_opens_however_it_is_named(tmp_path, encoding):
    path = write_mspix(tmp_path / "Échantillon 脑 [1].MSPIX", CUBE, MZ)
    metadata = json.loads((path / "metadata.json").read_text()) | {
        "note": "5 µm",
        "image_width_pixels": 9.0,
    }
    (path / "metadata.json").unlink()
    text = json.dumps(metadata, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (path / "Metadata.JSON").write_bytes(text.encode(encoding))
    (path / "indices.u16").rename(path / "INDICES.UINT16")
    for litter in (".DS_Store", "._intensities.u16", "Thumbs.db"):
        (path / litter).write_bytes(b"\0\5\x16\7")
    for name in (f"{path}/", path / "Metadata.JSON"):
        with nm.open(name) as image:
            assert image.metadata["note"] == "5 µm"
            assert_array_equal(dense(image), CUBE)
    assert len(nm.validate(path)) == 2


def edit(name, change):
    def apply(arrays, metadata):
        holder = arrays if name in arrays else metadata
        if change is None:
            del holder[name]
        else:
            holder[name] = change(holder.get(name))

    return apply


@pytest.mark.parametrize("save", [save_loose, save_packed])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (edit("indices", None), "indices.* is missing"),
        (edit("intensities", lambda a: a[:-1]), "entries but intensities"),
        (edit("pixel_channels", lambda a: a + 1), "adds up to"),
        (edit("pixel_channels", lambda a: a[1:]), "pixel_channels"),
        (edit("pixel_channels", lambda a: a.astype("i2") - 9), "negative"),
        (edit("indices", lambda a: a + 1), "beyond the end of the axis"),
        (edit("indices", lambda a: a.astype("i2") - 1), "negative"),
        (edit("indices", lambda a: a.astype("f4")), "must hold integers"),
        (edit("mspix_version", lambda _: "2.0.0"), "version 2.0.0"),
        (edit("mspix_version", None), "no mspix_version"),
        (edit("image_width_pixels", lambda _: 8.5), "whole number"),
        (edit("image_height_pixels", lambda _: 0), "no pixels"),
        (edit("spectral_channels", lambda a: ["Na", *a[1:]]), "finite numbers"),
        (edit("mass_channels", lambda _: [1, 2]), "mass_channels has 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, save, fault, cause):
    parts = mspix_parts(CUBE, MZ)
    fault(*parts)
    path = save(tmp_path / "bad.mspix", *parts)
    with pytest.raises(nm.MassImageError, match=f"bad.mspix: .*{cause}"):
        nm.open(path)
    assert "bad.mspix" in nm.validate(path)[-1]


@pytest.mark.parametrize(
    "text", ['{"a": ', "[1]", "", '{"a":' + "[" * 200 + "]" * 200 + "}", "[" * 10**5]
)
def test_broken_json_is_refused(tmp_path, text):
    path = write_mspix(tmp_path / "bad.mspix", CUBE, MZ)
    (path / "metadata.json").write_text(text)
    with pytest.raises(nm.MassImageError, match="metadata.json: its JSON"):
        nm.open(path)


@pytest.mark.parametrize(
    "use",
    [
        lambda image, _: image.ion_image(nm.Window(0, 500)).compute(),
        lambda image, _: image.cube().compute(),
        lambda image, _: image.spectrum(),
        lambda image, _: image.spectrum(nm.Roi.ellipse((3, 4), 99), "max"),
        lambda image, _: image.build_index(),
        lambda image, out: nm.write(image, out),
        lambda image, out: nm.write(image, out, window=nm.Window(0, 500)),
    ],
)
def test_an_index_beyond_the_axis_that_opening_missed_is_found_by_whatever_reads_it(
    tmp_path, monkeypatch, use
):
    monkeypatch.setattr("napari_mspix.formats.mspix.warn_about_totals", lambda source: None)
    arrays, metadata = mspix_parts(CUBE, MZ)
    arrays["indices"][100] = 60_000
    path = save_loose(tmp_path / "bad.mspix", arrays, metadata)
    with nm.open(path) as image, pytest.raises(nm.MassImageError, match="bad.mspix: .*beyond"):
        use(image, tmp_path / "out.mspix")
    assert not (tmp_path / "out.mspix").exists()


def test_the_users_own_h5py_can_have_the_file_open_too(tmp_path):
    path = save_packed(tmp_path / "a.h5", *mspix_parts(CUBE, MZ), chunk=16, compression="lzf")
    with nm.open(path) as image, h5py.File(path) as file:
        assert image.tic().sum().compute() == file["intensities"][()].sum()


def test_a_loose_file_survives_damage(tmp_path):
    assert_survives_damage(write_mspix(tmp_path / "a.mspix", CUBE, MZ))


@pytest.mark.parametrize("filters", [{}, {"chunk": 64, "compression": "gzip", "shuffle": True}])
def test_a_packed_file_survives_damage(tmp_path, filters):
    assert_survives_damage(save_packed(tmp_path / "a.mspix", *mspix_parts(CUBE, MZ), **filters))
