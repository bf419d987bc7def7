"""Random sequences of a user's actions on the plugin's state, and what must hold after each."""

import csv
from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.session import analyses, correcting, exports, geojson, ions, measuring, rois
from napari_mspix.session.workspace import Workspace, prepare, prepare_work
from napari_mspix.work import storage
from napari_mspix.work.document import CurrentIon, IonImage, LayerRecord
from napari_mspix.work.sources import Sources
from tests.images import write_mspix

MZ = np.arange(10.0, 90, 10)


def silent(fraction):
    pass


class Desk:
    """A workspace without a window, whose jobs run only when they are told to."""

    def __init__(self):
        self.posted, self.timers, self.waiting, self.told = [], [], [], []
        self.space = Workspace(self, self.waiting.append)

    def post(self, function, seconds=0):
        (self.timers if seconds else self.posted).append(function)

    def tell(self, level, message):
        self.told.append((level, message))

    def deliver(self):
        while self.posted:
            self.posted.pop(0)()

    def finish(self):
        self.deliver()
        while self.waiting:
            self.waiting.pop(0)()
            self.deliver()

    def open(self, path):
        sources = Sources(nm.open(path), owned=True)
        document = self.space.new_document(sources).with_layer(LayerRecord(IonImage()))
        return self.space.open(prepare(sources, document, silent))

    def restore(self, path):
        work = storage.read_work(path)
        opened = [self.space.open(item) for item in prepare_work(work, silent)]
        self.space.choose(opened[work.current])

    def close_all(self):
        for exploration in list(self.space.explorations):
            self.space.close(exploration)
        self.finish()


class Player:
    """Each ``do_`` method is an action. `desk` is a `Desk`, or acts as one."""

    def __init__(self, desk, folder, seed):
        self.desk, self.space, self.folder = desk, desk.space, folder
        self.random, self.cubes, self.played = np.random.default_rng(seed), {}, []
        self.n_checked = 0
        for name, shape in (("a", (12, 17)), ("b", (9, 8))):
            cube = self.random.poisson(self.random.uniform(1, 9, 8), (*shape, 8)).astype("u2")
            cube[: shape[0] // 2, :, :4] *= 5
            sizes = {"pixel_height_um": 2, "pixel_width_um": 3} if name == "a" else {}
            self.cubes[name] = cube
            desk.open(write_mspix(folder / f"{name}.mspix", cube, MZ, **sizes))

    @property
    def now(self):
        return self.space.current

    def pick(self, items):
        return items[self.random.integers(len(items))] if len(items) else None

    def play(self, steps):
        actions = [name for name in dir(self) if name.startswith("do_")]
        while len(self.played) < steps or set(actions) - set(self.played):
            self.played.append(self.pick(actions))
            try:
                getattr(self, self.played[-1])()
            except nm.MassImageError as error:
                self.desk.tell("error", error)
            for _ in range(self.random.integers(4)):  # some jobs end, in any order
                self.desk.deliver()
                if self.desk.waiting:
                    self.desk.waiting.pop(self.random.integers(len(self.desk.waiting)))()
            self.desk.deliver()
            self.check()
        allowed = ("Choose an m/z", "no peaks yet", "Draw two ROIs", "no pixel", "Click a peak")
        errors = [str(message) for level, message in self.desk.told if level == "error"]
        assert not [text for text in errors if not any(part in text for part in allowed)]
        assert self.n_checked > steps

    def corners(self):
        rows, columns = self.now.image.shape
        (top, bottom), (left, right) = (
            np.sort(self.random.choice(n, 2, replace=False)) + np.array([-0.25, 0.25])
            for n in (rows, columns)
        )
        return [(top, left), (top, right), (bottom, right), (bottom, left)]

    def typed(self):
        center = self.pick([*self.now.image.mz, 200.0])
        return f"{center:.3f}{self.pick(['', ' ± 12', ' ± 0.5', ' ± 900 ppm'])}"

    def do_choose(self):
        ions.select_typed(self.now, self.typed())

    def do_step(self):
        ions.step(self.now, self.pick([-1, 1]))

    def do_keep(self):
        ions.keep(self.now)

    def do_draw(self):
        kind = self.pick(["rectangle", "ellipse", "polygon"])
        rois.add_shapes(self.now, [analysis.Shape("", "#22b8e6", kind, self.corners())])

    def do_move(self):
        if roi := self.pick([roi for roi in self.now.document.rois if roi.parts]):
            moved = replace(roi, parts=(replace(roi.parts[0], vertices=self.corners()),))
            self.now.edit(rois=tuple(moved if r is roi else r for r in self.now.document.rois))

    def do_rename(self):
        if roi := self.pick(self.now.document.rois):
            rois.rename(self.now, roi, self.pick(["tumour", 'é,;"', "ROI 1"]))

    def do_normalise(self):
        ions.set_normalize(self.now, self.pick([None, "tic", "max", self.now.document.window]))

    def do_change_statistic(self):
        self.now.set(statistic=self.pick(["mean", "sum", "max"]))

    def do_calibrate(self):
        fit = analysis.fit_mz_correction([40.0], [self.pick([39.9, 40.2])])
        correcting.calibrate(self.now, self.pick([fit, fit, None]))

    def do_segment(self):
        self.now.set(count=int(self.random.integers(2, 4)))
        analyses.fit(self.now)

    def do_compare(self):
        analyses.compare(self.now)

    def do_cancel(self):
        if job := self.pick(self.space.jobs.active):
            self.space.jobs.cancel(*job.key)

    def do_catch_up(self):
        """Once nothing is cancelled or running, nothing is missing."""
        self.desk.finish()
        self.now.resume()
        self.desk.finish()
        for key in exports.spectrum_names(self.now.document):
            assert self.now.results.get(key) is not None

    def do_remove(self):
        document = self.now.document
        if self.random.random() < 0.5 and document.kept:
            ions.remove_kept(self.now, {self.pick(document.kept).key})
        elif document.rois:
            rois.remove(self.now, [self.pick(document.rois)])

    def do_switch_file(self):
        self.space.choose(self.pick(self.space.explorations))

    def do_save_and_reopen(self):
        before, path = self.space.work(), self.folder / "saved.mspix.json"
        self.space.save_work(path)
        self.desk.close_all()
        self.desk.restore(path)
        assert self.space.work() == before

    def check(self):
        work, path = self.space.work(), self.folder / "check.mspix.json"
        assert storage.read_work(storage.write_work(work, path, overwrite=True)) == work
        saved = analysis.load_work(path)
        with saved.open() as image:  # as a fresh script has it
            cube = self.cubes[image.path.stem].astype(float)
            self.check_ions(saved, image, cube)
            self.check_spectra(saved, image, cube)

    def check_ions(self, saved, image, cube):
        kept = dict(zip((r.key for r in self.now.document.kept), saved.ions, strict=True))
        for record in self.now.document.layers:
            ion = saved if isinstance(record.content, CurrentIon) else kept.get(record.key)
            if ion is not None and (shown := self.shown_ion(record)) is not None:
                expected = in_window(divided(cube, image, ion.normalize), image, ion.selection)
                assert_allclose(shown, expected)
                assert_allclose(image.ion_image(ion.selection, 0, ion.normalize), expected)
                self.n_checked += 1

    def shown_ion(self, record):
        planes = self.now.results.get(record.key)
        return planes and planes[0].pyramid.whole(0)

    def shown_spectra(self):
        names = exports.spectrum_names(self.now.document).items()
        return {name: s for key, name in names if (s := self.now.results.get(key)) is not None}

    def check_spectra(self, saved, image, cube):
        document, whole = self.now.document, nm.Region.whole(image.shape)
        shapes = list(saved.shapes)
        if segments := [roi for roi in document.rois if roi.label is not None]:
            geojson.export(self.now, segments, geojson.Frame())(
                self.folder / "segments.geojson", silent
            )
            shapes += analysis.read_geojson(self.folder / "segments.geojson")
        masks = {name: roi.mask(whole) for name, roi in analysis.named_rois(shapes).items()}
        values, statistic = divided(cube, image, saved.normalize), document.settings.statistic
        expected = {
            name: getattr(values[mask], statistic)(axis=0) if mask.any() else np.zeros(8)
            for name, mask in {"Whole image": np.ones(image.shape, bool), **masks}.items()
        }
        for name, spectrum in self.shown_spectra().items():
            assert_allclose(spectrum.intensity, expected[name])
            assert_array_equal(spectrum.mz, image.mz)
            self.n_checked += 1

        exports.spectra(self.now)(self.folder / "spectra.csv", silent)
        header, *rows = csv.reader(
            (self.folder / "spectra.csv").read_text("utf-8-sig").splitlines()
        )
        mz, *columns = np.array(rows, float).T
        assert_allclose(mz, image.mz)
        assert len(columns) == len(expected)
        for title, column in zip(header[1:], columns, strict=True):
            name, divides, _ = title.partition(" / ")
            assert bool(divides) == (saved.normalize is not None)
            assert_allclose(column, expected[name])

        if (result := self.now.results.get(measuring.COMPARISON)) is not None:
            table = result[0]
            pair = zip(
                measuring.compared_rois(document),
                (table.mean_first, table.mean_second),
                strict=True,
            )
            for roi, means in pair:
                inside = values[masks[roi.name]]
                assert_allclose(means, [in_window(inside, image, w).mean() for w in table.windows])


def in_window(values, image, window):
    return values[..., (image.mz >= window.low) & (image.mz <= window.high)].sum(axis=-1)


def divided(cube, image, by):
    if by is None:
        return cube
    totals = {"tic": cube.sum(axis=2), "max": cube.max(axis=2)}.get(by)
    totals = in_window(cube, image, by) if totals is None else totals
    return cube / np.where(totals > 0, totals, np.inf)[..., None]
