"""Aligning the masses of sections, removing ions, and checking a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from tests.studies import SIX, Lab


def offsets(study):
    return analysis.check_study(study, {"all": nm.Roi.rectangle((0, 0), study.shape)})[
        "mass_offset_ppm"
    ]


@pytest.mark.parametrize("as_one_file", [False, True])
def test_offsets_and_slopes_are_taken_out_and_no_point_is_lost(tmp_path, as_one_file):
    lab = Lab(shape=(12, 12))
    errors = {"a": 0, "b": 2.5, "c": np.interp(lab.mz, (300, 900), (-4, 0))}
    study = nm.combine(
        {n: lab.centroids(lab.cube(lab.subject()), ppm) for n, ppm in errors.items()}
    )
    study = nm.open(nm.write(study, tmp_path / "study.mspix")) if as_one_file else study
    with study, analysis.align_masses(study) as aligned:
        assert_allclose(offsets(study), [0, 2.5, -2], atol=0.1)
        assert_allclose(offsets(aligned), 0, atol=0.1)
        assert (aligned.sections, aligned.shape) == (study.sections, study.shape)
        assert_allclose(aligned.tic(), study.tic(), rtol=1e-12)
        for mz in (lab.mz.min(), lab.mz.max()):
            plane = analysis.mass_error_image(aligned, mz, 10).compute()
            assert_allclose(
                [np.nanmean(plane[box.slices]) for box in study.sections.values()], 0, atol=0.3
            )
            wide, narrow = (
                image.read(nm.Window.around(mz, ppm=ppm))
                for image, ppm in ((study, 9), (aligned, 4))
            )
            assert_allclose(narrow.sum(), wide.sum(), rtol=1e-3)


def test_profiles_are_aligned_by_less_than_a_channel():
    mz, random = np.geomspace(500, 520, 4000), np.random.default_rng(0)

    def section(ppm):
        centers = np.linspace(501, 519, 12)[:, None] * (1 + 1e-6 * ppm)
        profile = 900 * np.exp(-0.5 * ((mz - centers) / 0.015) ** 2).sum(axis=0)
        return nm.MassImage.from_array(
            random.poisson(profile + 3, (4, 4, len(mz))).astype("u2"), mz
        )

    study = nm.combine({"a": section(0), "b": section(24), "c": section(-3)})
    with pytest.warns(
        nm.MassImageWarning, match=r"more than 10 ppm .* not aligned \(b\); allow 2[45] ppm"
    ):
        analysis.align_masses(study)
    assert_allclose(offsets(analysis.align_masses(study, 30)), 0, atol=0.3)


def test_a_section_with_other_ions_stays_and_named_channels_are_refused():
    lab, other = Lab(n_ions=30, shape=(5, 5)), Lab(1, n_ions=30, shape=(5, 5))
    sections = {
        n: own.image(own.cube(own.subject()))
        for n, own in zip("abc", (lab, lab, other), strict=True)
    }
    with pytest.warns(nm.MassImageWarning, match=r"share too few peaks .*\(c\)"):
        assert_array_equal(analysis.align_masses(study := nm.combine(sections)).mz, study.mz)
    with pytest.raises(nm.MassImageError, match="channels are named"):
        analysis.align_masses(
            nm.MassImage.from_array(np.ones((2, 2, 2)), [23, 39], names=["Na", "K"])
        )


@pytest.mark.parametrize("as_study", [False, True])
def test_the_matrix_is_off_the_tissue_and_is_removed_from_the_tic_and_the_peaks(as_study):
    lab = Lab(n_ions=40, n_matrix=6)
    cube, mask = lab.slide()
    cube[..., -1] = lab.random.lognormal(7, 0.2, mask.shape)  # as bright on the tissue as off it
    image = lab.centroids(cube, n_noise=0)
    halves = {
        "left": nm.Roi.rectangle((0, 0), (39, 23)),
        "right": nm.Roi.rectangle((0, 24), (39, 71)),
    }
    image = nm.split(image, halves) if as_study else image
    peaks = analysis.find_peaks(image.spectrum())
    matrix = analysis.off_tissue(image, analysis.find_tissue(image), peaks)
    assert_allclose([peak.mz for peak in matrix], np.sort(lab.mz[40:]), rtol=1e-6)

    clean = analysis.remove_ions(image, matrix)
    assert_allclose(clean.tic(), image.tic() - image.ion_images(matrix).sum(axis=0), atol=0.1)
    assert_allclose(
        [p.mz for p in analysis.find_peaks(clean.spectrum())], np.sort(lab.mz[:40]), rtol=1e-6
    )
    with pytest.warns(nm.MassImageWarning, match=r"or removed \(ion 40, "):
        table = analysis.roi_table(clean, None, lab.windows)
    assert table["mean"].isna().tolist() == ([False] * 40 + [True] * 6) * len(image.sections)


def test_the_check_has_each_sections_figures_and_names_the_outliers():
    lab, cubes, masks = Lab(n_ions=60, n_matrix=6), {}, {}
    for name in [*SIX, "other organ"]:
        levels = lab.subject(12 if name == "other organ" else 1) / (5 if name == "wt_2" else 1)
        levels[:8] *= 4 if name.startswith("ko") else 1
        masks[name] = lab.disc(lab.random.uniform(0.4, 0.7))
        cubes[name] = lab.cube(levels, masks[name])
    study = nm.combine(
        {n: lab.centroids(cube, 6 * (n == "ko_3"), n_noise=0) for n, cube in cubes.items()}
    )
    with pytest.warns(
        nm.MassImageWarning, match="outliers: wt_2 has a low TIC, ko_3 has masses off"
    ):
        table = analysis.check_study(analysis.set_pixel_size(study, 20)).set_index("section")
    assert table.index[table["outlier"]].tolist() == ["wt_2", "ko_3", "other organ"]
    assert "an unlike spectrum" in table["reason"]["other organ"]
    assert_allclose(table["tissue_share"], [mask.mean() for mask in masks.values()])
    totals = [
        np.median((cube * (cube >= 20)).sum(axis=2)[masks[name]]) for name, cube in cubes.items()
    ]
    assert_allclose(table["median_tic"], totals, rtol=1e-5)
    assert_allclose(table["mass_offset_ppm"], [0, 0, 0, 0, 0, 6, 0], atol=0.1)
    assert table.loc["wt_1", ["n_pixels", "n_peaks"]].tolist() == [480, 66]

    scores = analysis.check_study(
        nm.combine({name: lab.image(cubes[name]) for name in ("wt_1", "wt_3", "ko_1", "ko_2")})
    )
    assert (scores["pc1"] > 0).tolist() == [False, False, True, True]
