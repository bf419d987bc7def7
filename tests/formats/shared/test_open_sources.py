"""Nothing is written over an image that is open, whichever image the output comes from."""

import gc
import os
import pickle

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from tests.formats.shared.test_staging import NEW, OLD, contents
from tests.formats.writers import IMAGE_WRITERS, WRITERS

REFUSALS = "read from there|inside the image|not saved work"
WINDOWS = [nm.Window(0, 500), nm.Window(500, 1000)]


def _comparison(image, path, **options):
    rois = nm.Roi.pixel(0, 0), nm.Roi.pixel(1, 1)
    analysis.compare_rois(image, *rois, WINDOWS).save(path, **options)


def _analysis(image, path, **options):
    analysis.save_analysis(analysis.pca(image, WINDOWS, 1), path, **options)


EXPORTS = WRITERS | {"comparison.csv": _comparison, "pca.h5": _analysis}


@pytest.mark.parametrize("name", EXPORTS)
def test_no_writer_reaches_another_open_image_by_any_route(name, tmp_path):
    table = nm.write(OLD, tmp_path / "table.csv")
    loose = nm.write(OLD, tmp_path / "loose.mspix", "mspix-loose")
    imzml = nm.write(OLD, tmp_path / "pair.imzML")
    (tmp_path / f"soft-{name}").symlink_to(table)
    (tmp_path / f"ibd-{name}").symlink_to(imzml.with_suffix(".ibd"))
    (tmp_path / f"holder-{name}").symlink_to(tmp_path)
    (tmp_path / "door").symlink_to(loose)
    (loose / f"out-{name}").symlink_to(tmp_path / "elsewhere")
    os.link(table, tmp_path / f"hard-{name}")
    targets = [tmp_path / f"{route}-{name}" for route in ("soft", "hard", "ibd", "holder")]
    targets += [loose / name, tmp_path / "door" / name, loose / f"out-{name}"]
    targets += [path for path in (table, loose, imzml) if name.endswith(path.suffix)]
    before = contents(tmp_path)
    with nm.open(table), nm.open(loose), nm.open(imzml):
        for target in targets:
            with pytest.raises(nm.MassImageError, match=REFUSALS):
                EXPORTS[name](NEW, target, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", IMAGE_WRITERS)
def test_a_file_of_any_format_is_safe_until_it_is_closed(name, tmp_path):
    WRITERS[name](OLD, path := tmp_path / name)
    with nm.open(path) as image:
        calibrated = image.with_mz(image.mz + 1)
        assert calibrated.source.info.fingerprint  # a view, which nobody closes
        with pytest.raises(nm.MassImageError, match=f"{name} is read from there"):
            nm.save_spectra(NEW.spectrum(), path, overwrite=True)
    WRITERS[name](NEW, path, overwrite=True)


def test_an_ibd_is_safe_from_the_companion_of_another_name(tmp_path):
    with nm.open(nm.write(OLD, tmp_path / "a.imzML")):
        for target, format in (("a.xml", "imzml"), ("a.ibd", "mspix")):
            with pytest.raises(nm.MassImageError, match="a.ibd: the open image a.imzML"):
                nm.write(NEW, tmp_path / target, format, overwrite=True)


def test_an_image_that_is_garbage_does_not_block(tmp_path):
    path = nm.write(OLD, tmp_path / "a.csv")
    gc.disable()
    try:
        cycle = [nm.open(path)]
        cycle.append(cycle)
        del cycle
        nm.write(NEW, path, overwrite=True)
    finally:
        gc.enable()


def test_a_workers_reader_blocks_only_what_is_written_from_it(tmp_path):
    with nm.open(path := nm.write(OLD, tmp_path / "a.csv")) as image:
        sent = pickle.dumps(image)
    with pickle.loads(sent) as copy:
        assert np.all(copy.read() == 4)
        with pytest.raises(nm.MassImageError, match="read from there"):
            nm.write(copy, path, overwrite=True)
        nm.write(NEW, path, overwrite=True)


def test_a_target_that_is_opened_during_the_write_is_kept(tmp_path):
    path, opened = nm.write(OLD, tmp_path / "a.csv"), []
    with pytest.raises(nm.MassImageError, match="read from there"):
        nm.write(NEW, path, overwrite=True, progress=lambda _: opened.append(nm.open(path)))
    assert opened[0].shape == OLD.shape
    for image in opened:
        image.close()
