import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.mass_lists.list_files import ListOrigin
from napari_mspix.session import analyses, exports, geojson, ions, lists, measuring, rois, workspace
from napari_mspix.session.workspace import prepare_work
from napari_mspix.work import storage
from tests.images import dense, write_mspix
from tests.plugin.players import Desk, silent

BOX = analysis.Shape("core", "#ff8000", "rectangle", [(1, 1), (1, 5), (4, 5), (4, 1)])


@pytest.fixture
def desk():
    desk = Desk()
    yield desk
    desk.close_all()


def keep_copies(desk):
    desk.finish()
    while desk.timers:
        desk.timers.pop()()
    desk.finish()


def test_all_that_was_made_or_set_comes_back_for_every_image(desk, scan, cube, tmp_path):
    first = desk.open(scan)
    desk.finish()
    rois.add_shapes(first, [BOX, replace(BOX, name="rim")])
    ions.select_typed(first, "20 ± 10 ppm")
    ions.keep(first)
    lists.load(first, ListOrigin(text="name\tm/z\nthirty\t30\n", told=((0, "name"),)), None)
    desk.finish()
    first.set(listed="peaks")
    for method in ("kmeans", "nmf"):
        first.set(method=method, count=2)
        analyses.fit(first)
        desk.finish()
    rois.rename(first, first.document.rois[-1], "cortex")
    second = desk.open(write_mspix(tmp_path / "b.mspix", cube[:9], range(8)))
    second.edit(placement=replace(second.document.placement, translate=(7.0, 300.0)))
    desk.space.choose(first)
    desk.finish()
    before, planes = (
        desk.space.work(),
        [first.plane(r).pyramid.whole(0) for r in first.document.layers if first.plane(r)],
    )

    desk.space.save_work(tmp_path / "a.mspix.json")
    desk.close_all()
    assert desk.told[1:] == [("info", f"Saved {tmp_path / 'a.mspix.json'}")]
    desk.restore(tmp_path / "a.mspix.json")
    again = desk.space.current
    assert desk.space.work() == before
    assert [roi.name for roi in again.document.rois] == ["core", "rim", "Segment 1", "cortex"]
    assert str(again.document.window) == "20 ± 10 ppm"
    shown = [again.plane(r).pyramid.whole(0) for r in again.document.layers if again.plane(r)]
    assert_array_equal(shown, planes)
    assert len(shown) == 6


def test_a_script_changes_its_part_of_the_window_s_file_and_leaves_the_rest(desk, scan, tmp_path):
    first, path = desk.open(scan), tmp_path / "a.mspix.json"
    desk.finish()
    analyses.fit(first)
    desk.finish()
    desk.space.save_work(path)
    desk.finish()
    analysis.save_work(replace(analysis.load_work(path), shapes=[BOX]), path, overwrite=True)
    (document,) = storage.read_work(path).documents
    assert document.fits == first.document.fits
    assert [roi.name for roi in document.rois] == ["core", *(f"Segment {n}" for n in range(1, 5))]


def test_an_image_that_has_gone_is_left_out_with_a_warning(desk, scan, tmp_path):
    desk.open(scan), desk.open(shutil.copytree(scan, tmp_path / "gone.mspix"))
    desk.space.save_work(tmp_path / "a.mspix.json")
    desk.close_all()
    shutil.rmtree(tmp_path / "gone.mspix")
    with pytest.warns(nm.MassImageWarning, match="gone.mspix"):
        (found,) = prepare_work(storage.read_work(tmp_path / "a.mspix.json"), silent)
    found.sources.close()


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("current",), 3),
        (("documents", 0, "layers"), []),
        (("documents", 0, "rois", 0, "layer"), "none"),
        (("documents", 0, "rois", 0, "parts", 0, "vertices"), [[0, 0]]),
        (("documents", 0, "layers", 0, "look", "opacity"), 7),
        (("documents", 0, "placement", "scale"), [0, 1]),
        (("documents", 0, "settings", "statistic"), "median"),
    ],
)
def test_damage_is_an_error_that_names_the_file(desk, scan, tmp_path, place, value):
    rois.add_shapes(desk.open(scan), [BOX])
    path = storage.write_work(desk.space.work(), tmp_path / "a.mspix.json", overwrite=False)
    record = part = json.loads(path.read_text())
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    path.write_text(json.dumps(record))
    with pytest.raises(nm.MassImageError, match=r"a\.mspix\.json: the saved work is damaged"):
        storage.read_work(path)


@pytest.mark.parametrize("ending", ["crash", "close"])
def test_unsaved_work_is_offered_when_its_image_is_next_opened(desk, scan, ending, monkeypatch):
    first = desk.open(scan)
    rois.add_shapes(first, [BOX])
    if ending == "crash":
        keep_copies(desk)
        monkeypatch.setattr(workspace, "_copies", type(workspace._copies)())  # a new process
    else:
        desk.close_all()
    again = desk.open(scan)
    assert not again.document.rois
    desk.space.recover(again)
    desk.finish()
    assert again.document == first.document
    assert desk.space.offer(again) is None
    assert again.is_unsaved


def test_a_copy_stays_until_it_is_saved_or_declined(desk, scan, recovery_folder, tmp_path):
    ions.select_typed(desk.open(scan), "20")
    desk.close_all()
    assert not list(recovery_folder.iterdir())  # looking round is not work

    rois.add_shapes(desk.open(scan), [BOX])
    desk.close_all()
    second = desk.open(scan)  # the offer is ignored, and other work is done and saved
    ions.select_typed(second, "20")
    ions.keep(second)
    keep_copies(desk)
    assert len(list(recovery_folder.iterdir())) == 2
    desk.space.save_work(tmp_path / "a.mspix.json")
    desk.finish()
    (left,) = recovery_folder.iterdir()
    assert analysis.load_work(left).shapes == (BOX,)
    desk.space.decline(second)
    assert not list(recovery_folder.iterdir())


def test_a_save_outlives_its_image_and_a_cancelled_one_says_so(desk, scan, cube, tmp_path):
    first = desk.open(scan)
    desk.space.write(tmp_path / "whole.mspix", exports.mass_image(first))
    desk.space.write(tmp_path / "stopped.mspix", exports.mass_image(first))
    desk.space.jobs.cancel(desk.space, tmp_path / "stopped.mspix")
    desk.close_all()
    with nm.open(tmp_path / "whole.mspix") as image:
        assert_array_equal(dense(image), cube)
    assert desk.told[-1] == ("warning", "stopped.mspix was not saved.")
    assert not (tmp_path / "stopped.mspix").exists()
    assert first.sources.original.closed


def test_no_export_replaces_an_open_source(desk, cube, tmp_path):
    source = tmp_path / "source.csv"
    nm.write(nm.MassImage.from_array(cube, np.arange(10.0, 90, 10)), source)
    before, shown = source.read_bytes(), desk.open(source)
    rois.add_shapes(shown, [BOX, replace(BOX, name="other")])
    desk.finish()
    analyses.compare(shown)
    desk.finish()
    assert shown.results.get(measuring.COMPARISON)
    writes = [
        *(write(shown) for write in (exports.spectra, exports.peak_table, exports.comparison)),
        *(
            w(shown, shown.document.rois)
            for w in (
                partial(geojson.export, frame=geojson.Frame()),
                exports.roi_table,
                exports.mass_image,
            )
        ),
    ]
    for write in writes:
        desk.space.write(source, write)
        desk.finish()
        level, message = desk.told.pop()
        assert (level, "source.csv" in str(message)) == ("error", True)
    with pytest.raises(nm.MassImageError, match=r"source\.csv"):
        nm.save_spectra(shown.image.spectrum(), source, overwrite=True)
    assert source.read_bytes() == before
