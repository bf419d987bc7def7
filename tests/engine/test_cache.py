import os
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix.engine import cache
from napari_mspix.engine.stored import index
from napari_mspix.engine.sums import scan
from tests.images import dense, mspix_parts, random_cube, save_packed, write_mspix

CUBE, MZ = random_cube(0, (50, 60, 40))
WINDOW = nm.Window(MZ[3], MZ[4])
EXPECTED = CUBE[..., 3:5].sum(axis=2)


@pytest.fixture
def path(tmp_path):
    return write_mspix(tmp_path / "a.mspix", CUBE, MZ)


@pytest.fixture
def indexed(path):
    with nm.open(path) as image:
        image.tic(1).compute()
        image.build_index()
    return path


def assert_right(image):
    assert_array_equal(image.tic(), CUBE.sum(axis=2))
    assert_array_equal(image.spectrum().intensity, CUBE.sum(axis=(0, 1)))
    assert_array_equal(image.ion_image(WINDOW), EXPECTED)


def test_a_second_opening_reads_no_entries_and_nothing_is_written_beside_the_source(
    indexed, monkeypatch
):
    monkeypatch.delattr(scan, "add_window")
    monkeypatch.delattr("napari_mspix.formats.mspix.offsets._add_up")
    with nm.open(indexed) as image:
        assert image.has_index
        assert_right(image)
        assert (
            0.9
            < image.index_size / sum(f.stat().st_size for f in cache.folder().rglob("entries.bin"))
            < 1.2
        )
    assert len(list(indexed.parent.rglob("*"))) == 6


def test_a_source_that_changed_is_never_served_stale_even_with_its_old_size_and_time(indexed):
    file = indexed / "intensities.u16"
    before = file.stat()
    with nm.open(indexed) as still_open:
        np.ones_like(np.fromfile(file, "u2")).tofile(file) if os.name != "nt" else os.utime(file)
        for use in (still_open.tic, still_open.spectrum, lambda: still_open.ion_image(WINDOW)):
            with pytest.raises(nm.MassImageError, match="changed on disk"):
                use()
    np.ones_like(np.fromfile(file, "u2")).tofile(file)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.warns(nm.MassImageWarning, match="totals"), nm.open(indexed) as image:
        assert not image.has_index
        assert_array_equal(image.tic(), (CUBE > 0).sum(axis=2))


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
@pytest.mark.parametrize("seed", range(8))
def test_damage_anywhere_in_the_cache_never_shows(indexed, seed, monkeypatch):
    monkeypatch.setattr("napari_mspix.engine.tiles._INDEXED_COST", 0)
    random = np.random.default_rng(seed)
    for file in sorted(cache.folder().rglob("*.*")):
        data = bytearray(file.read_bytes())
        if data and (seed % 2 or file.suffix == ".bin"):
            start = int(random.integers(len(data)))
            data[start : start + 5000] = [random.bytes(5000), bytes(5000), b""][seed % 3][
                : len(data) - start
            ]
            file.write_bytes(data)
    with nm.open(indexed) as image:
        assert_array_equal(dense(image), CUBE)
        assert_right(image)
        image.build_index()
        monkeypatch.delattr(scan, "add_windows")
        assert_array_equal(dense(image), CUBE)


def test_one_changed_bit_in_the_index_is_noticed_and_reported_once(indexed):
    (file,) = cache.folder().rglob("entries.bin")
    data = bytearray(file.read_bytes())
    data[8192 + 4 * int((CUBE[..., :3] > 0).sum())] ^= 1  # the window's first position
    file.write_bytes(data)
    with nm.open(indexed) as image, pytest.warns(nm.MassImageWarning, match="index was damaged"):
        assert_right(image)
        assert not image.has_index


def test_the_image_works_during_a_build_and_a_cancelled_one_leaves_nothing(path, small_tiles):
    with nm.open(path) as image:

        def look_then_cancel(fraction):
            if fraction > 0.5:
                assert_right(image)
                assert cache.clear() == 0  # an entry that is being built stays
                raise nm.Cancelled

        with pytest.raises(nm.Cancelled):
            image.build_index(progress=look_then_cancel)
        assert not image.has_index
    assert not list(cache.folder().rglob("*.bin"))


def test_two_processes_build_one_index_and_one_that_is_killed_leaves_no_trap(path):
    script = (
        "import sys, napari_mspix as nm\n"
        "def hold(fraction):\n"
        "    if fraction: print(flush=True); input()\n"
        "nm.open(sys.argv[1]).build_index(progress=hold)"
    )
    for ending in ("killed", "finished"):
        cache.clear()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as other:
            other.stdout.readline()
            with nm.open(path) as image:
                assert not image.has_index
                let_go = other.kill if ending == "killed" else lambda: other.communicate(b"\n")
                waits = []
                image.build_index(progress=lambda _, w=waits, go=let_go: w or w.append(go()))
                assert image.has_index
                assert_right(image)
        assert (other.returncode == 0) == (ending == "finished")
        assert len(list(cache.folder().rglob("entries.bin"))) == 1


def test_clearing_the_cache_while_it_is_in_use_is_safe_and_spares_other_files(
    indexed, cache_folder
):
    (cache_folder / "thesis.txt").write_text("mine")
    with nm.open(indexed) as image:
        cache.clear()
        assert_right(image)
        image.build_index()
        assert_right(image)
    assert cache.clear() > 0
    assert [file.name for file in cache_folder.rglob("*.*")] == ["thesis.txt"]


def test_the_least_recently_used_entry_goes_first(tmp_path, monkeypatch):
    def use(name):
        path = tmp_path / f"{name}.mspix"
        with nm.open(path if path.exists() else write_mspix(path, CUBE, MZ)) as image:
            image.build_index()
        for age, entry in enumerate(cache.usage()):  # clocks are too coarse to tell these apart
            os.utime(entry.folder / "source.txt", (1000 - age,) * 2)

    use("a")
    monkeypatch.setenv("NAPARI_MSPIX_CACHE_GB", str(2.5 * cache.usage()[0].size / 1e9))
    for name in "bac":
        use(name)
    assert [entry.source[-7] for entry in cache.usage()] == ["c", "a"]


def test_an_index_that_cannot_fit_is_refused_before_it_is_built(path, monkeypatch):
    monkeypatch.delattr(index, "build")
    with nm.open(path) as image:
        with monkeypatch.context() as patch:
            patch.setattr("shutil.disk_usage", lambda _: psutil.disk_usage("/")._replace(free=9))
            with pytest.raises(nm.MassImageError, match="needs .* kB but .* 9 bytes free"):
                image.build_index()
        monkeypatch.setenv("NAPARI_MSPIX_CACHE_GB", "0")
        with pytest.raises(nm.MassImageError, match="limit"):
            image.build_index()


def test_all_but_the_index_works_with_a_read_only_source_and_no_cache(path, monkeypatch):
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(path / "metadata.json" / "cache"))
    path.chmod(0o555)
    with nm.open(path) as image:
        assert_right(image)
        with pytest.raises(nm.MassImageError, match="cannot write to the cache"):
            image.build_index()
    path.chmod(0o755)
    assert len(list(path.iterdir())) == 5


def test_the_index_suits_a_million_channels(tmp_path, monkeypatch):
    arrays, metadata = mspix_parts(CUBE, MZ, index_type="u4")
    arrays["indices"] *= 25_000
    totals = np.zeros(10**6)
    totals[::25_000] = metadata["spectral_intensities"]
    metadata |= {"spectral_channels": list(range(10**6)), "spectral_intensities": totals.tolist()}
    with nm.open(save_packed(tmp_path / "a.mspix", arrays, metadata)) as image:
        image.build_index()
        monkeypatch.delattr(scan, "add_windows")
        assert_array_equal(image.ion_image(nm.Window(75_000, 100_000)), EXPECTED)
    assert cache.usage()[0].size < 8 * len(arrays["indices"])


def test_opening_and_closing_200_times_leaves_handles_threads_and_memory_flat(indexed, tmp_path):
    packed = save_packed(
        tmp_path / "b.mspix", *mspix_parts(CUBE, MZ), chunk=5000, compression="gzip"
    )
    process, kept = psutil.Process(), []

    def cycle(times):
        for _ in range(times):
            for file in (indexed, packed):
                with nm.open(file) as image:
                    image.ion_image(WINDOW).compute()
                    image.spectrum(nm.Roi.pixel(1, 1))
        kept.append(image)  # a closed image that a script still holds must hold no file
        return len(process.open_files()), threading.active_count(), process.memory_info().rss

    before, after = cycle(20), cycle(100)
    assert after[0] <= before[0]
    assert after[1] <= before[1] + os.cpu_count()  # dask's own pool fills up as it is used
    assert after[2] < before[2] + 2e7
