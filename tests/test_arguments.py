"""Whatever is given to a public function, it works or raises a `MassImageError`."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.annotation import databases
from napari_mspix.formats import table
from napari_mspix.model.arguments import checked
from tests.analysis.spots import AMOUNTS
from tests.formats.instruments.files import write_nanosims
from tests.formats.laser.runs import Raster, Run, even

CUBE, MZ = np.random.default_rng(0).poisson(9, (4, 5, 3)).astype("u2"), [23.0, 39.0, 73.0]
WINDOWS = [nm.Window.around(mz, da=0.5) for mz in MZ]
ROI, REGION = nm.Roi.rectangle((0, 0), (2, 2)), nm.Region(0, 2, 0, 3)
CORNERS = [(0, 0), (0, 3), (3, 3), (3, 0)]
SHAPE = analysis.Shape("a", "#ff0000", "polygon", CORNERS)
PEAK = analysis.Peak(23.0, WINDOWS[0], 5.0, 3.0, 9.0)
UNSUITABLE = [
    *(None, "text", math.nan, math.inf, -1, 0, 2.5, object()),
    *([], [None], ["text"], [-1, -1], [[1, 2], [3]], np.ones(3), np.diag([0.0, 0.0, 1.0])),
]
#: Tested beside the code that they belong to.
ELSEWHERE = {"KeptIon", "SavedSource", "SavedWork", "Shape", "Window"}
ELSEWHERE |= {"is_saved_work", "load_work", "save_work"}
OPERATORS = ("__call__", "__and__", "__or__", "__sub__")


def public_calls():
    for module in (nm, analysis):
        for name in sorted(set(module.__all__) - ELSEWHERE):
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield name
            elif inspect.isclass(value) and not issubclass(value, BaseException):
                yield from [] if inspect.isabstract(value) else [name]
                for member, item in inspect.getmembers(value):
                    is_ours = inspect.isfunction(item) or inspect.ismethod(item)
                    if is_ours and (member in OPERATORS or not member.startswith("_")):
                        yield f"{name}.{member}"


@pytest.fixture(scope="module")
def instances(tmp_path_factory):
    planes, path = np.stack([CUBE.transpose(2, 0, 1)] * 2), tmp_path_factory.mktemp("im") / "a.im"
    stack = nm.open(write_nanosims(path, planes, [(mz, "") for mz in MZ], timing=(0.01, 44)))
    image = nm.MassImage.from_array(CUBE, MZ)
    found = [image, image.axis, image.spectrum(), REGION, PEAK, analysis.Target(23.0)]
    found += [analysis.fit_alignment(CORNERS, CORNERS), analysis.fit_mz_correction([23], [23.1])]
    found += [analysis.compare_rois(image, ROI, ROI, WINDOWS), analysis.Match(found[5], PEAK, 0.0)]
    found += [analysis.pca(image, WINDOWS, 2), analysis.kmeans(image, WINDOWS, 2)]
    halves = {"a": nm.Roi.rectangle((0, 0), (1, 4)), "b": nm.Roi.rectangle((2, 0), (3, 4))}
    sections = {name: nm.MassImage.from_array(CUBE + n, MZ) for n, name in enumerate("abcd")}
    table = analysis.roi_table(nm.combine(sections), None, WINDOWS)
    others = {"Roi": ROI, "table": table, "stack": stack, "halves": halves}
    others["spots"] = pd.DataFrame({"roi": list(AMOUNTS), "mean": list(AMOUNTS.values())})
    found += [analysis.fit_standards(others["spots"], AMOUNTS)]
    gel = Raster("Gel", even(1e5))
    run = nm.open(Run([gel, Raster(), gel]).write(path.parent)[0])
    others["net"] = analysis.subtract_blank(run)
    with stack, run:
        yield {type(value).__name__: value for value in found} | others


def sound_arguments(name, instances):
    """Return a value that works for each parameter that needs one, by the parameter's name."""
    image = instances["MassImage"]
    usual = {
        **dict.fromkeys(["window", "selection"], WINDOWS[0]),
        **dict.fromkeys(["windows", "candidates"], WINDOWS),
        **dict.fromkeys(["region", "outer", "other"], REGION),
        **dict.fromkeys(["first", "second"], ROI),
        **dict.fromkeys(
            ["vertices", "corners", "points", "optical_points", "mass_points"], CORNERS
        ),
        **dict.fromkeys(["corner", "opposite", "center", "radii"], (1, 2)),
        **dict.fromkeys(["rows", "columns", "row", "column", "label", "component"], 1),
        **dict.fromkeys(["mz", "positions", "times", "observed", "references"], MZ),
        **dict.fromkeys(["pixels", "mask", "labels"], CUBE[..., 0]),
        **dict.fromkeys(["spectrum", "spectra"], instances["Spectrum"]),
        **{"amounts": AMOUNTS, "values": MZ, "leave_out": ()},
        **{"level": 0, "finest": 0, "coarsest": 1, "shape": (4, 5), "channels": range(2)},
        **{"image": image, "source": image.source, "cube": CUBE, "rois": [ROI], "shapes": [SHAPE]},
        **{"formula": "Na+", "text": "23", "targets": [instances["Target"]], "peaks": [PEAK]},
        **{"results": instances["Components"], "path": "out.csv", "table": instances["table"]},
    }
    special = {
        **{name: {"path": "in.mspix", "image": 0} for name in ("open", "list_images", "validate")},
        **{name: {"other": ROI} for name in ("Roi.__and__", "Roi.__or__", "Roi.__sub__")},
        "read_geojson": {"path": "in.geojson"},
        "read_mass_list": {"path": "in.csv", "columns": None},
        "parse_mass_list": {"columns": None},
        "save_image": {"path": "out.ome.tif"},
        "replay": {"path_or_image": "in.mspix", "recipe": []},
        "write": {"peaks": None},
        "annotate": {"formulas": ["C6H12O6"]},
        "shrunken_centroids": {"n_segments": 2},
        "remove_baseline": {
            "image": nm.MassImage.from_array(np.ones((2, 2, 20)), np.arange(20) / 9),
            "half_width": 2,
        },
        "mass_error_image": {"mz": 23.0},
        "Target.window": {"da": 0.1},
        "combine": {"sections": [image]},
        **{name: {"rois": {"a": ROI}} for name in ("roi_table", "split")},
        **{
            name: {"study": nm.combine([image, image]), "rois": None}
            for name in ("align_masses", "check_study")
        },
        "isotope_table": {"rois": {"a": ROI}, "numerator": WINDOWS[0], "denominator": WINDOWS[1]},
        "off_tissue": {"tissue": {"a": ROI}},
        "save_figure": {"path": "out.svg", "windows": WINDOWS[:1], "spectrum": False}
        | dict.fromkeys(["rois", "table"]),
        "compare_groups": {"groups": dict(zip("abcd", "xxyy", strict=True))},
        "set_pixel_size": {"height_um": 2},
        **{name: {"table": instances["spots"]} for name in ("fit_standards", "Curve.quantify")},
        "subtract_blank": {"roi": ROI},
        "correct_sensitivity": {"image": instances["net"]},
        "cell_table": {"spillover": None},
        "classify": {"rois": instances["halves"]},
        "register": {"picture": np.eye(30)},
        **{
            name: {"image": instances["stack"], "rois": None, "on": None}
            for name in ("align_planes", "correct_dead_time", "depth_profile")
        },
    }
    is_record = name in instances and name != "MassImage"
    return (
        usual
        | {"overwrite": True}
        | special.get(name, {})
        | (vars(instances[name]) if is_record else {})
    )


def use(result):
    """Bring out what a lazy result would raise only later."""
    if isinstance(result, Iterator):
        list(result)
    elif isinstance(result, da.Array):
        result.compute(scheduler="synchronous")
    elif isinstance(result, nm.Roi):
        result.bounds((4, 5))
    elif isinstance(result, nm.Spectrum):
        nm.save_spectra(result, "used.csv", overwrite=True)
    elif isinstance(result, nm.MassImage) and result.opener:
        result.close()


def escapes(function, sound, names):
    """Return the errors that are not ours, with each named argument unsuitable in turn."""
    # The image is too small for one of these, another needs mobility, and the last a library.
    refusals = [nm.MassImageError] * (
        function in (analysis.register, analysis.mobilogram, analysis.umap)
    )
    with (
        warnings.catch_warnings(action="ignore", category=nm.MassImageWarning),
        contextlib.suppress(*refusals),
    ):
        use(function(**sound))
    found = []
    for name in names:
        for value in UNSUITABLE:
            try:
                with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
                    use(function(**sound | {name: value}))
            except nm.MassImageError:
                pass
            except Exception as error:
                found.append(f"{name}={value!r}: {error!r:.150}")
    return found


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nm.write(nm.MassImage.from_array(CUBE, MZ), "in.mspix")
    analysis.write_geojson([SHAPE], "in.geojson")
    Path("in.csv").write_text("m/z\n23\n")


@pytest.mark.parametrize(
    "name", [name for name in public_calls() if name not in ("MassImage.close", "Curve")]
)
def test_an_unsuitable_argument_raises_no_other_error(name, instances, monkeypatch):
    owner, _, method = name.partition(".")
    function = getattr(instances[owner], method) if method else getattr(nm, name, None)
    function = function or getattr(analysis, name)
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name[0] != "_"]
    known = sound_arguments(name, instances)
    monkeypatch.setattr(databases, "lipid_database", lambda: {"CH4": ()})  # the real one is slow
    assert not escapes(function, {name: known[name] for name in names if name in known}, names)


@pytest.mark.parametrize("writer", table.WRITERS, ids=lambda writer: writer.name)
def test_an_unsuitable_option_of_a_format_raises_no_other_error(writer, instances):
    if not writer.is_installed:
        pytest.skip(f"it needs {writer.needs}")
    path = f"out{writer.written_suffix}"
    sound = {
        "image": instances["MassImage"],
        "path": path,
        "format": writer.name,
        "overwrite": True,
    }
    assert not escapes(nm.write, sound, [option.name for option in writer.options])
    names = [option.name for option in table.options_of(table.READERS)]
    assert writer.is_table or not escapes(nm.open, {"path": path}, names) + escapes(
        nm.list_images, {"path": path}, names
    )


@pytest.mark.parametrize("caught", [nm.MassImageError, TypeError, ValueError])
def test_the_error_names_the_argument_and_is_also_the_built_in_ones(instances, caught):
    with pytest.raises(caught, match="^level must be a whole number, not 'two'"):
        instances["MassImage"].tic("two")
    with pytest.raises(caught, match="^shapes must be .* a Shape., but holds 7"):
        analysis.write_geojson(iter([SHAPE, 7]), "a.geojson")


def test_whatever_can_stand_for_a_type_is_taken(instances):
    image = instances["MassImage"]
    for windows in (iter(WINDOWS), np.array(WINDOWS), dict.fromkeys(WINDOWS).keys()):
        assert (image.ion_images(windows, np.uint8(0)).compute() == CUBE.transpose(2, 0, 1)).all()
    assert analysis.Target(np.float32(23)).window(da=Decimal("0.5")) == WINDOWS[0]
    assert analysis.compare_rois(image, ROI, None, WINDOWS, max_pixels=1e6).n_second == 20
    assert nm.save_image(CUBE[..., 0].tolist(), Path("a.tif"), np.ones(2), overwrite=1).exists()
    assert ROI.bounds(CUBE.shape) == nm.Region(0, 3, 0, 3)


def test_lazy_arguments_are_not_read_by_the_check():
    @checked
    def first(numbers: Iterable[int]) -> int:
        return next(iter(numbers))

    numbers = iter(range(3))
    assert (first(numbers), list(numbers)) == (0, [1, 2])
    unreadable = da.map_blocks(lambda block: 1 / 0, da.from_array(CUBE), meta=CUBE[:0])
    assert nm.MassImage.from_array(unreadable).shape == (4, 5)


def test_what_a_callback_raises_passes_unchanged(instances):
    with pytest.raises(TypeError) as raised:
        instances["MassImage"].read(WINDOWS[0], progress=len)
    assert not isinstance(raised.value, nm.MassImageError)


def test_a_wrong_kind_of_argument_is_a_type_error_for_windows_and_saved_work_too():
    for call, given in ((nm.Window, ("a", 2)), (analysis.save_work, (5, "w.mspix.json"))):
        with pytest.raises(TypeError):
            call(*given)
