import pickle
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.engine import cache
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.errors import Cancelled, recorded_warnings, warn
from tests.formats.masshunter.runs import full_scan, write_run

CUBE = np.arange(1, 25).reshape(2, 3, 4)


class Original:
    """A file of a sequential format, which counts how often it is read."""

    def __init__(self, path):
        self.path, self.n_reads = path, 0
        path.write_text("original")

    def build(self, scratch, progress):
        self.n_reads += 1
        (scratch / "notes").write_text("scratch")
        warn(self.path, "it is odd.")
        progress(0.5)
        source = nm.MassImage.from_array(CUBE, [1, 2, 3, 4], metadata={"by": "é"}).source
        source.info = replace(source.info, format="odd")
        return source

    def open(self, progress=None):
        with recorded_warnings() as messages:
            source = open_converted(Fingerprint.of([self.path]), self.path, self.build, progress)
        assert messages == [f"{self.path}: it is odd."]
        return nm.MassImage(source)

    def check(self):
        with self.open() as image:
            assert_whole(image)


def assert_whole(image):
    np.testing.assert_array_equal(image.cube(), np.moveaxis(CUBE, 2, 0))


@pytest.fixture
def original(tmp_path):
    return Original(tmp_path / "scan.mzML")


def test_it_is_read_once_and_keeps_its_name_and_warnings(original):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: original.check(), range(3)))
    with original.open() as image:
        info = image.source.info
        assert (info.path, info.format, info.metadata) == (original.path, "odd", {"by": "é"})
        with pytest.raises(nm.MassImageError, match="read from there"):
            nm.write(image, original.path, "mspix", overwrite=True)
    assert original.n_reads == 1
    original.path.write_text("modified")
    original.check()
    assert original.n_reads == 2


@pytest.mark.parametrize("name", ["intensities.*", "metadata.json", "conversion.npz"])
@pytest.mark.parametrize("harm", ["change", "delete"])
def test_a_damaged_conversion_is_made_again(original, cache_folder, name, harm):
    original.check()
    [file] = cache_folder.rglob(name)
    if harm == "change":
        file.write_bytes(file.read_bytes()[::-1])
    else:
        file.unlink()
    original.check()
    assert original.n_reads == 2


def test_clearing_the_cache_does_not_disturb_an_open_image(original):
    with original.open() as image:
        cache.clear()
        original.check()
        assert_whole(image)


@pytest.mark.parametrize("obstacle", ["unwritable", "full"])
def test_without_a_cache_it_lives_in_a_temporary_folder(original, tmp_path, monkeypatch, obstacle):
    if obstacle == "full":
        monkeypatch.setenv("NAPARI_MSPIX_CACHE_GB", "0")
    else:
        monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(original.path / "cache"))
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    with original.open() as image:
        assert_whole(image)
        assert list(temporary.iterdir())
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("moment", [0.2, 0.9])
def test_cancelling_leaves_nothing_half_built(original, cache_folder, moment):
    def cancel(fraction):
        if fraction > moment:
            raise Cancelled

    with pytest.raises(Cancelled):
        original.open(cancel)
    assert not [path for path in cache_folder.glob("*/*/*") if path.is_dir()]
    original.check()


def test_an_image_of_runs_reports_progress_and_pickles(tmp_path):
    paths = [
        write_run(tmp_path / f"{n}.d", [full_scan(t, [50], [n]) for t in range(40)]) for n in (1, 2)
    ]
    fractions = []
    with nm.open(paths, serpentine=True, progress=fractions.append) as image:
        assert fractions == sorted(fractions)
        assert len(set(fractions)) > 5
        assert fractions[-1] == 1
        with pickle.loads(pickle.dumps(image)) as copy:
            assert copy.tic().compute().tolist() == [[1] * 40, [2] * 40]
