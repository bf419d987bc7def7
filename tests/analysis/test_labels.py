"""ROI tables of labelled pixels."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.geometry.roi import LabelRoi

MZ = [10.0, 20.0, 30.0]
WINDOWS = [nm.Window.around(mz, da=1) for mz in MZ]
RANDOM = np.random.default_rng(0)
CUBE, SAMPLED = RANDOM.gamma(2, 50, (30, 41, 3)), RANDOM.random((30, 41)) < 0.9
LABELS = RANDOM.choice([0, 3, 4, 100, 7], (30, 41)) * (np.arange(30) > 3)[:, None]


@pytest.fixture
def image():
    return nm.MassImage.from_array(CUBE, MZ, sampled=SAMPLED)


def one_by_one(image, rois, *arguments):
    masks = {n: nm.Roi.from_mask(roi.mask(nm.Region.whole(image.shape))) for n, roi in rois.items()}
    return analysis.roi_table(image, masks, *arguments)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS.astype("i1"),
        LABELS.astype("u8"),
        np.where(LABELS, LABELS, np.nan),
        da.from_array(LABELS, 7),
    ],
    ids=["narrow", "unsigned", "float", "lazy"],
)
def test_an_array_of_labels_gives_the_figures_of_dense_numpy(image, labels, small_tiles):
    table = analysis.roi_table(image, labels, WINDOWS)
    assert table["roi"].unique().tolist() == ["Label 3", "Label 4", "Label 7", "Label 100"]
    for label in (3, 4, 7, 100):
        rows, x = table[table["roi"] == f"Label {label}"], CUBE[SAMPLED & (label == LABELS)]
        expected = [[len(x)] * 3, x.mean(0), x.std(0, ddof=1), x.sum(0), x.max(0)]
        assert_allclose(rows[["n_pixels", "mean", "sd", "sum", "max"]].T, expected, rtol=1e-12)


def test_label_rois_among_others_keep_their_order_and_their_values(image, small_tiles):
    study = nm.combine({"a": image, "b": image})
    labels, half = RANDOM.integers(-1, 4, study.shape), np.diag([0.5, 0.5, 1])
    rois = {f"l{k}": nm.Roi.from_labels(labels, k) for k in (3, 0, -1, 99)}
    rois |= {"box": nm.Roi.rectangle((2, 2), (20, 60)), "again": nm.Roi.from_labels(labels, 3)}
    rois |= {f"coarse {k}": nm.Roi.from_labels(labels, k, half) for k in (1, 2)}
    rois |= {f"other {k}": nm.Roi.from_labels(labels[::-1], k) for k in (1, 2)}
    rois |= {"any": nm.Roi.from_mask(labels), "last": nm.Roi.from_labels(labels, np.uint8(2))}
    ions = [*WINDOWS, "10 / 20 ± 1"]
    pd.testing.assert_frame_equal(
        analysis.roi_table(study, rois, ions, "tic"), one_by_one(study, rois, ions, "tic")
    )


def test_segments_are_read_once_however_they_are_given(image, monkeypatch):
    segments = analysis.kmeans(image, WINDOWS, 5)
    rois = {f"Segment {k}": segments.roi(k) for k in range(1, 6)}
    expected, reads, values = one_by_one(image, rois, WINDOWS), [], LabelRoi.values
    monkeypatch.setattr(LabelRoi, "values", lambda *given: reads.append(1) or values(*given))
    for given in (segments, rois):
        pd.testing.assert_frame_equal(analysis.roi_table(image, given, WINDOWS), expected)
    assert len(reads) == 2


@pytest.mark.parametrize("as_dict", [False, True])
def test_twenty_thousand_labels_take_about_the_memory_of_two(as_dict):
    counts = np.random.default_rng(1).poisson(5, (1001, 1001, 1)).astype("u2")
    image, peaks = nm.MassImage.from_array(counts, MZ[:1]), []
    cells = np.arange(1, 143**2 + 1).reshape(143, 143).repeat(7, 0).repeat(7, 1)
    for labels in (cells % 2 + 1, cells % 2 + 1, cells):  # the first compiles
        rois = {k: nm.Roi.from_labels(labels, k + 1) for k in range(labels.max())}
        tracemalloc.start()
        table = analysis.roi_table(image, rois if as_dict else labels, WINDOWS[:1])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_array_equal(table["sum"], counts.reshape(143, 7, 143, 7).sum(axis=(1, 3)).ravel())
    assert peaks[2] < 1.5 * peaks[1]


def test_no_label_gives_no_row(image):
    table = analysis.roi_table(image, np.zeros(image.shape, int), WINDOWS)
    assert (len(table), list(table)) == (0, list(analysis.roi_table(image, None, WINDOWS)))


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (LABELS.T, "41 × 30 but the image is 30 × 41"),
        (CUBE[..., 0], "whole numbers"),
        (LABELS.astype(str), "numbers as labels"),
        (CUBE, "two-dimensional"),
        ([nm.Roi.pixel(0, 0)], "dict of Rois by name"),
    ],
)
def test_what_is_no_label_image_is_refused(image, labels, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        analysis.roi_table(image, labels, WINDOWS)
