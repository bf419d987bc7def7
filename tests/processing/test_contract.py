"""What every step must do. A new kind is tested as soon as it exists, with its defaults."""

import gc
import json
import pickle
import warnings
import weakref

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine.image import derive
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.formats.table import WRITERS
from napari_mspix.model.data.facts import Section, write_facts
from napari_mspix.model.data.step import KINDS, Step
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.processing.blank import Area
from tests.images import dense, write_mspix

MZ = np.linspace(100, 103, 601)
PEAKS = (100.7, 101.5, 102.3)
WINDOW = nm.Window(101.4, 101.6)
#: The arguments of the kinds whose defaults would not do.
ARGUMENTS = {
    "calibrate": (analysis.fit_mz_correction([101.5], [101.5001], ['it\'s "x"']),),
    "correct_drift": (PEAKS, 300.0),
    "with_mz": (FrozenArray(MZ + 0.01),),
    "keep_window": (nm.Window(100.5, 102),),
    "sum_peaks": ((nm.Window(100.6, 100.8), WINDOW),),
    "bin_channels": (0.05,),
    "set_pixel_size": (2.5, 40.0),
    "align_masses": (300.0,),
    "shift_mz": ((100.0, 103.0), (5.0, -20.0)),
    "subtract_blank": ((Area("", Crop(nm.Region(0, 2, 1, 4), 6)),),),
    "remove_ions": ((nm.Window(100.6, 100.8),),),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(bins of 2 × 2 leave out|where other data had an empty)"
)
READ_BACK = [writer for writer in WRITERS if not writer.is_table]


def profiles(seed, shape=(6, 7)):
    """Three peaks that drift from pixel to pixel, on a sloping and noisy baseline."""
    random = np.random.default_rng(seed)
    shift = random.normal(0, 0.004, (*shape, 1))
    peaks = sum(np.exp(-0.5 * ((MZ - mz - shift) / 0.02) ** 2) for mz in PEAKS)
    return random.poisson(4000 * peaks + np.linspace(90, 30, len(MZ))).astype("u2")


# Those that need planes have these tests in test_planes.py, or a laser log in test_blank.py.
@pytest.fixture(
    params=sorted(set(KINDS) - {"align_planes", "correct_dead_time", "correct_sensitivity"})
)
def kind(request):
    return request.param


@pytest.fixture
def write(kind, tmp_path):
    """Gives the file of some `profiles`: a study of two sections, for the kinds that need one."""
    halves = [
        Section(str(top), nm.Region(top, top + 3, 0, 7), None, len(MZ), True) for top in (0, 3)
    ]
    facts = write_facts({}, (6, 7), len(MZ), sections=halves) if kind == "align_masses" else {}
    facts |= {"spectrum_type": "centroid"} if kind == "remove_hot_pixels" else {}
    return lambda name, seed, **options: write_mspix(
        tmp_path / name, profiles(seed), MZ, **facts, **options
    )


@pytest.fixture
def image(write):
    with nm.open(write("a.mspix", 0)) as opened:
        yield opened


@pytest.fixture
def step(kind, image):
    if kind == "crop":
        return Crop.of(nm.Roi.polygon([(0, 1), (5, 1), (5, 6)]), image.source.info)
    return KINDS[kind](*ARGUMENTS.get(kind, ()))


@pytest.fixture
def result(image, step):
    with derive(image, step) as derived:
        yield derived


@pytest.fixture(scope="module")
def client():
    settings = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=settings
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def assert_same(first, second):
    assert (first.recipe, first.pixel_size_um) == (second.recipe, second.pixel_size_um)
    assert_array_equal(first.mz, second.mz)
    assert_array_equal(dense(first), dense(second))


def test_it_changes_the_image_and_joins_its_recipe(image, step, result):
    assert (image.recipe, result.recipe) == ((), (step,))
    moved = not np.array_equal(image.mz, result.mz)
    assert step.keeps_spectra != (moved or not np.array_equal(dense(image), dense(result)))
    assert_array_equal(dense(image), profiles(0))


def test_it_is_a_value_that_pickles_and_is_plain_data(step, result):
    stored = json.loads(json.dumps(step.to_record(), allow_nan=False))
    assert len({step, pickle.loads(pickle.dumps(step)), Step.from_record(stored)}) == 1
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_saved_work_opens_with_it(result, tmp_path):
    work = analysis.SavedWork(analysis.SavedSource.of(result))
    with analysis.load_work(analysis.save_work(work, tmp_path / "w.mspix.json")).open() as again:
        assert_same(again, result)


def test_every_format_keeps_it(result, tmp_path):
    for writer in READ_BACK:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(does not keep which pixels|moved to its bins)")
            path = nm.write(result, tmp_path / f"{writer.name}{writer.suffixes[0]}", writer.name)
        with nm.open(path) as again:
            assert again.recipe == result.recipe, writer.name
            assert again.pixel_size_um == result.pixel_size_um, writer.name
            assert_allclose(again.tic(), result.tic(), rtol=1e-6)
            if not (writer.is_dense({}) and result.source.info.own_mz):  # those move to its bins
                assert_allclose(again.ion_image(WINDOW), result.ion_image(WINDOW), rtol=1e-6)


def test_it_is_replayed_on_other_data(step, write):
    other = write("b.mspix", 1)
    with nm.replay(other, [step]) as replayed, nm.open(other) as raw, derive(raw, step) as own:
        assert_same(replayed, own)
        assert nm.replay(replayed, [step]) is replayed


def test_it_takes_entries_in_any_order_and_keeps_to_the_type_that_it_states(step, result, write):
    with nm.replay(write("b.mspix", 0, shuffle=1), [step]) as split:
        assert_allclose(dense(split), dense(result))
    blocks = list(result.source.blocks(nm.Region.whole(result.shape)))
    assert {block.intensities.dtype for block in blocks} == {result.source.info.dtype}


def test_it_is_described_and_spelled_as_code(image, step, result):
    assert str(step)[0].isupper()
    assert str(step).endswith(".")
    assert step.title
    assert all(citation.endswith(".") for citation in step.citations)
    with eval(step.code("image"), {"nm": nm, "analysis": analysis, "image": image}) as made:
        assert_same(made, result)


def test_cancelling_it_leaves_nothing_wrong_behind(image, step, write):
    def cancel(fraction):
        raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        nm.replay(image, [step], progress=cancel)
    twin = write("twin.mspix", 0)
    with nm.replay(twin, [step]) as clean, derive(image, step) as again:
        assert_same(again, clean)


def test_it_is_let_go_when_nothing_needs_it(image, step):
    reference = weakref.ref(derive(image, step))
    gc.collect()
    assert reference() is None
    assert not image.closed


def test_a_cluster_computes_the_same(result, client):
    lazy = result.ion_image(WINDOW, normalize="tic")
    assert_allclose(client.compute(lazy).result(), lazy.compute(scheduler="threads"))
