"""A study against its sections opened alone."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.study.layout import lay_out
from tests.images import block_means, random_cube, write_mspix
from tests.points import Points

pytestmark = pytest.mark.filterwarnings("ignore:.*(differ in range|RMS divides)")
KINDS = {
    "one axis": ["mspix", "h5", "array", "imzML"],
    "other axes": ["mspix", "mzMLb", "csv", "array", "calibrated"],
    "own m/z": ["points", "mspix", "points", "calibrated points", "array"],
    "profiles": ["profile", "points", "profile"],
}


def make_section(folder, kind, seed, one_axis=False):
    random = np.random.default_rng(seed)
    shape, path = (
        tuple(random.integers(3, 45 if seed >= 100 else 12, 2).tolist()),
        folder / f"{seed}.imzML",
    )
    shape = (35, 33) if seed == 100 else shape
    if kind.endswith("points"):
        image = nm.open(Points.random(seed, shape).write(path))
    elif kind == "profile":
        mz = np.linspace(200 + seed % 7, 900, 1800 + 50 * (seed % 11))
        image = nm.MassImage.from_array(random.poisson(0.1, (3, 5, len(mz))).astype("u1"), mz)
    else:
        cube, mz = random_cube(seed, (*shape, 12), random.choice(["u1", "u2", "f4"]))
        mz = random_cube(0)[1] if one_axis else np.sort(random.uniform(200, 900, 12))
        image = nm.MassImage.from_array(np.abs(cube), mz, sampled=random.random(shape) < 0.9)
        if kind not in ("array", "calibrated"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*CSV does not keep which pixels")
                image = nm.open(nm.write(image, path.with_suffix(f".{kind}")))
    if kind.startswith("calibrated"):
        image = analysis.fit_mz_correction([500.0], [500.01]).apply(image)
    return image


@pytest.fixture(params=[(kind, seed) for kind in KINDS for seed in (0, 100)], ids=str)
def mixed(request, tmp_path, few_exact):
    kind, seed = request.param
    if seed == 0:
        request.getfixturevalue("small_tiles")
    alone = {
        f"{name} {n}": make_section(tmp_path, name, seed + n, kind == "one axis")
        for n, name in enumerate(KINDS[kind])
    }
    with nm.combine(alone) as study:
        yield study, alone
    for image in alone.values():
        image.close()


def some_windows(alone):
    random = np.random.default_rng(0)
    found = [nm.Window(0, 2000), nm.Window(400, 700), nm.Window(1, 2)]
    for image in alone.values():
        block = next(b for b in image.source.blocks(nm.Region.whole(image.shape)) if b.n_entries)
        mz = random.choice(image.mz if block.mz is None else block.mz)
        found += [nm.Window(mz, mz), nm.Window.around(mz, ppm=1.5)]
    return found


def laid_out(study, alone, read):
    planes = {name: np.asarray(read(image)) for name, image in alone.items()}
    whole = np.zeros((*next(iter(planes.values())).shape[:-2], *study.shape))
    for name, plane in planes.items():
        whole[(..., *study.sections[name].slices)] = plane
    return whole


@pytest.mark.parametrize("indexed", [False, True])
def test_ion_images_are_those_of_the_sections(mixed, indexed):
    study, alone = mixed
    windows = some_windows(alone)
    expected = laid_out(study, alone, lambda image: image.ion_images(windows))
    if indexed:
        study.build_index()
        assert all(i.has_index for i in alone.values() if i.source.info.fingerprint)
    assert (expected[3:].sum(axis=(1, 2)) > 0).any()
    assert_allclose(study.ion_images(windows), expected, rtol=1e-13)
    assert_allclose(study.tic(), expected[0], rtol=1e-13)
    assert_array_equal(study.sampled(), laid_out(study, alone, lambda image: image.sampled()))
    for window, plane in list(zip(windows, expected, strict=True))[1::3]:
        for level in (0, 1, 2, 6):
            assert_allclose(study.read(window, level), block_means(plane, level))
        assert_allclose(study.read_levels(window, 1, 3)[2], block_means(plane, 3))


@pytest.mark.parametrize("by", ["tic", "rms", "max", nm.Window(300, 800)], ids=str)
def test_normalised_images_and_spectra_are_those_of_the_sections(mixed, by):
    study, alone = mixed
    window = nm.Window(400, 700)
    expected = laid_out(study, alone, lambda image: image.ion_image(window, 0, by))
    assert_allclose(study.ion_image(window, 0, by), expected)
    totals = sum(image.spectrum(None, "sum", by).intensity.sum() for image in alone.values())
    assert study.spectrum(None, "sum", by).intensity.sum() == pytest.approx(totals)


def test_its_blocks_hold_every_point_and_its_total_is_theirs(mixed, tmp_path):
    study, alone = mixed
    windows, total = some_windows(alone), study.spectrum()
    scanned = study.spectrum(nm.Roi.rectangle((0, 0), study.shape))
    assert_allclose(total.intensity, scanned.intensity)
    assert_array_equal(total.presence, scanned.presence)
    assert total.n_pixels == scanned.n_pixels == study.sampled().sum().compute()
    tallest = total.intensity.argmax()
    assert_allclose(study.cube()[tallest].sum(), total.intensity[tallest])
    with nm.open(nm.write(study, tmp_path / "all.mspix")) as copy:
        assert nm.validate(copy.path) == []
        assert copy.sections == study.sections
        assert_allclose(copy.ion_images(windows), study.ion_images(windows))


def test_a_study_can_be_calibrated_cropped_and_pickled(mixed, tmp_path):
    study, alone = mixed
    window, fit = nm.Window(400, 700), analysis.Calibration("mz", [500.0], [550.0])
    expected = laid_out(study, alone, lambda image: fit.apply(image).ion_image(window))
    assert_allclose(pickle.loads(pickle.dumps(fit.apply(study))).ion_image(window), expected)
    name, region = list(study.sections.items())[1]
    roi = nm.Roi.rectangle((region.top, region.left), (region.bottom - 1, region.right - 1))
    with nm.open(nm.write(study, tmp_path / "crop.mspix", roi=roi)) as crop:
        assert crop.sections == {name: nm.Region.whole(region.shape)}


@pytest.fixture
def files(tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
    names = "a/x.mspix", "b/x.mspix", "b/y.mspix"
    return [write_mspix(tmp_path / n, random_cube(k)[0], range(12)) for k, n in enumerate(names)]


def test_a_list_takes_the_files_names_and_closes_only_what_it_opened(files):
    with nm.open(files[2]) as mine:
        with nm.combine([*files[:2], mine, files[2]]) as study:
            assert list(study.sections) == ["a x", "b x", "y", "y (2)"]
            assert study.tic().dtype.kind == "i"
            copy = pickle.loads(pickle.dumps(study))
            assert_array_equal(copy.tic(), study.tic())
            with pytest.raises(nm.MassImageError, match="open"):
                nm.write(study, files[0], "mspix-loose", overwrite=True)
        assert not mine.closed
    nm.write(nm.MassImage.from_array(*random_cube()), files[0], "mspix-loose", overwrite=True)


def test_an_index_built_alone_serves_the_study(files, monkeypatch):
    for path in files:
        with nm.open(path) as image:
            image.build_index()
    with nm.combine(files) as study:
        assert study.has_index


def plain(mz=(100, 200), names=None, **options):
    image = nm.MassImage.from_array(np.arange(1, 1 + len(mz)).reshape(1, 1, -1), mz, **options)
    if names:
        vars(image.source.info)["axis"] = nm.Axis(np.array(mz, float), "mz", names)
    return image


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            {"metadata": {"polarity": "positive"}},
            {"metadata": {"polarity": "negative"}},
            "polarity",
        ),
        ({"pixel_size_um": (5, 5)}, {"pixel_size_um": (9, 9)}, r"a: 5 × 5 µm; b: 9 × 9 µm"),
        ({"pixel_size_um": (5, 5)}, {}, "b: unknown"),
        ({"mz": (100, 200)}, {"mz": (150, 900)}, "differ in range"),
    ],
)
def test_what_makes_sections_hard_to_compare_is_pointed_out(first, second, message):
    with pytest.warns(nm.MassImageWarning, match=message):
        assert nm.combine({"a": plain(**first), "b": plain(**second)}).pixel_size_um is None


def test_named_channels_are_matched_by_name():
    sections = {"a": plain((31, 56), ("P", "Fe")), "b": plain((31, 64, 66), ("P", "Cu", "Zn"))}
    with pytest.warns(nm.MassImageWarning, match="a: no Cu, Zn; b: no Fe"):
        study = nm.combine(sections)
    assert study.axis.names == ("P", "Fe", "Cu", "Zn")
    values = study.ion_images(study.axis.names).compute()[:, study.sampled().compute()]
    assert values.tolist() == [[1, 1], [2, 0], [0, 2], [0, 3]]


def test_rms_over_differing_axes_is_pointed_out_once():
    study = nm.combine({"a": plain((100, 200)), "b": plain((100, 150, 200))})
    with warnings.catch_warnings(record=True, action="always") as caught:
        study.ion_image(nm.Window(0, 300), 0, "rms")
        study.spectrum(normalize="rms")
    assert ["not put them on one scale" in str(item.message) for item in caught] == [True]


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ([], "one or more"),
        ("a.mspix", "sections must be"),
        (["absent.mspix"], "absent.mspix"),
        ([plain(), nm.MassImage.from_array(np.ones((1, 1, 2)))], "no axis in common"),
    ],
)
def test_what_makes_no_study_is_refused(sections, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.combine(sections)


@pytest.mark.parametrize(("count", "columns"), [(2, 2), (3, 3), (6, 3), (12, 4)])
def test_sections_lie_apart_in_reading_order(count, columns):
    regions = lay_out([(300, 300)] * count, None).regions
    assert [r.top for r in regions].count(0) == columns
    assert sorted(regions, key=lambda r: (r.top, r.left)) == list(regions)
    assert not any(
        (a & b.shifted(-1, -1)).size
        for a in regions
        for b in regions
        if a != b and a.top <= b.top and a.left <= b.left
    )


@pytest.mark.parametrize("sizes", [(3, 3), (2, 5, 1), (9, 20)])
def test_groups_lie_in_rows_of_their_own_with_every_value_in_place(sizes):
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat(list("abc")[: len(sizes)], sizes)).tolist()
    cubes = {f"s{n}": random.poisson(3, (*random.integers(4, 9, 2), 2)) for n in range(sum(sizes))}
    images = {name: nm.MassImage.from_array(cube, [10, 20]) for name, cube in cubes.items()}
    study = nm.combine(images, groups=(named := dict(zip(cubes, groups, strict=True))))
    rows = {(region.top, named[name]) for name, region in study.sections.items()}
    assert len(rows) == len({top for top, _ in rows})
    assert list(dict.fromkeys(group for _, group in sorted(rows))) == list(dict.fromkeys(groups))
    for image in (study, pickle.loads(pickle.dumps(study))):
        found = image.read(nm.Window(19, 21))
        assert found.sum() == sum(cube[..., 1].sum() for cube in cubes.values())
        for name, region in image.sections.items():
            assert_array_equal(found[region.slices], cubes[name][..., 1])
    with pytest.raises(nm.MassImageError, match="no group for the section 's1'"):
        nm.combine(images, groups={"s0": "a"})
