import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.chemistry.expressions import parse_expression
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.model.mz.combination import Combination
from tests.images import block_means, block_sums, random_cube
from tests.points import Points

ROWS = [analysis.Target(760.585, "PC 34:1"), analysis.Target(143, "CD4"), analysis.Target(5, "23")]
KNOWN = Vocabulary(nm.Axis([31, 141, 184], names=("P31", "DNA", "703.6→184")), ROWS, "[M-H]-")


@pytest.mark.parametrize(
    ("text", "terms", "divisors"),
    [
        ("760.585 + 782.567", [760.585, 782.567], []),
        ("760,585+782,567", [760.585, 782.567], []),
        ("184.07 / 369.35", [184.07], [369.35]),
        ("184.07/369.35", [184.07], [369.35]),
        ("(23 + 39) / (12 + m/z 13)", [23, 39], [12, 13]),
        ("C42H82NO8P [M+H]+ [M+Na]+", [760.585, 782.567], []),
        ("C42H82NO8P [M+H]+, [M+K]+ / 23", [760.585, 798.541], [23]),
        ("C42H82NO8P [M+H]+ + [M+Na]+", [760.585, 782.567], []),
        ("C42H82NO8P [M+H]+ + C40H80NO8P [M+H]+", [760.585, 734.569], []),
        ("Na+ + K+", [22.989, 38.963], []),
        ("K+ / Na+", [38.963], [22.989]),
        ("PC 34:1 / P31", [760.585], ["P31"]),
        ("760.585 +/- 0.1", [760.585], []),
        ("760.585 + / - 0.1", [760.585], []),
        ("C6H12O6 + Na", [203.053], []),
        ("1e+2", [100], []),
        ("CD4 / Pr141", [143], ["DNA"]),
        ("703.6->184 + 703.6 > 184", ["703.6→184"] * 2, []),
        ("PI 38:4", [885.55], []),
        ("PC 16:0/18:1 [M+K]+ / PC(32:0) +Na ± 3 ppm", [798.541], [756.551]),
        ("PC 32:0 [M+H]+ + PC 34:1", [734.569, 760.585], []),
    ],
)
def test_what_is_typed_is_read(text, terms, divisors):
    found = parse_expression(text, KNOWN)
    sides = [
        [x if isinstance(x, str) else round(x.mz, 3) for x in side]
        for side in (found.terms, found.divisors)
    ]
    assert sides == [terms, divisors]


def test_the_last_tolerance_serves_those_without_one():
    found = parse_expression("23 ± 0.2 + 39 / 12 ± 5 ppm", KNOWN).targets
    assert [(t.da, t.ppm) for t in found] == [(0.2, None), (None, 5), (None, 5)]
    found = parse_expression("C6H12O6 [M+H]+ [M+Na]+ ± 3 ppm", KNOWN).targets
    assert [t.ppm for t in found] == [3, 3]


@pytest.mark.parametrize("text", ["1 / 2 / 3", "23 + ", "23 + x", "/ 23", "23 + + 39"])
def test_what_is_no_sum_or_ratio_is_refused(text):
    with pytest.raises(nm.MassImageError):
        parse_expression(text, KNOWN)


def test_sums_count_a_point_once_and_ratios_ignore_the_normaliser(small_tiles):
    cube = random_cube(shape=(9, 11, 12))[0].astype(int)
    image, tic = nm.MassImage.from_array(cube, np.arange(12.0)), cube.sum(axis=2)
    added = Combination((nm.Window(2, 5), nm.Window(9, 9), nm.Window(4, 6)))
    ratio, top = (
        Combination(added.terms, (nm.Window(0, 0),)),
        cube[..., [2, 3, 4, 5, 6, 9]].sum(axis=2),
    )

    def over(a, b, none=np.nan):
        return a / np.where(b, b, none)

    assert_array_equal(image.ion_image(added), top)
    assert image.ion_image(added).dtype.kind == "i"
    assert_allclose(
        image.ion_images([ratio, added], 0, "tic"),
        [over(top, cube[..., 0]), over(top, tic, np.inf)],
    )
    coarse = over(block_sums(top, 1), block_sums(cube[..., 0], 1))
    assert_allclose(image.ion_images([added, ratio], 1), [block_means(top, 1), coarse])
    assert_allclose(image.read_levels(ratio, 0, 1)[1], coarse)


def test_a_sum_of_own_points_is_exact_after_calibration(tmp_path, few_exact):
    points, fit = Points.random(), analysis.fit_mz_correction([500.0], [501.0])
    added = Combination((nm.Window(300, 500), nm.Window(450, 600), nm.Window(800, 900)))
    with nm.open(points.write(tmp_path / "a.imzML")) as image:
        expected = sum(points.image(*ends, mz=fit(points.mz)) for ends in [(300, 600), (800, 900)])
        assert_array_equal(fit.apply(image).ion_image(added), expected)
