"""The facts about an image that change what is done with it, and how its metadata holds them.

Nothing else looks into the metadata. A fact is read from its key only if the value has our form.
Any other value there is the user's own, and stays as it is; ours then goes under `OURS`.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from operator import index
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.ablation import Ablation
from napari_mspix.model.data.step import Recipe, Step, as_plain
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.runs import RunsRoi
from napari_mspix.model.mz.window import Window, ends_of, from_ends

#: The key of the facts that have no key of their own.
OURS = "napari-mspix"
#: The keys that readers fill in themselves.
BINNING, MARKERS, REGIONS = "binning", "markers", "acquired_regions"
ORIGIN, STAGE_OFFSET = "origin", "stage_offset_um"
#: The facts that the instrument states, which a study has where all its sections agree.
STATED = (
    *("polarity", "ms_level", "precursor", "instrument", "intensity_unit"),
    *("analyzer", "resolving_power"),
)
#: The lists that mspix defines as having an item for each channel.
CHANNEL_LISTS = ("spectral_channels", "spectral_intensities", "mass_channels", "channel_names")
#: In fewer channels, a list of as many items is more likely a position or a colour.
_LEAST_LISTED_CHANNELS = 5
#: A file's metadata may hold anything under our keys.
_UNSOUND = AttributeError, LookupError, TypeError, ValueError, OverflowError, MassImageError

BaselineMethod: TypeAlias = Literal["snip", "tophat"]


class Baseline(NamedTuple):
    """The arguments of `remove_baseline`."""

    method: BaselineMethod = "snip"
    half_width: int = 100
    smoothing: int = 0


@dataclass(frozen=True)
class Section:
    """One image of a study. Its RMS goes by its own `n_channels`, as it does alone.

    So does its median if it `is_profile`: that is, has a value in each channel of a shared axis.
    `recipe` is what was done to it alone, if the sections differ in that. It `lacks` the channels
    and ranges that other sections measured and it did not.
    """

    name: str
    region: Region
    pixel_size_um: tuple[float, float] | None
    n_channels: int
    is_profile: bool = False
    recipe: Recipe = ()
    lacks: tuple[Window | str, ...] = ()


@dataclass(frozen=True, eq=False)
class Facts:
    """What is not known is None, or empty. Places are in the image's own pixels.

    Attributes
    ----------
    binning
        A sentence that describes the bins, if the channels are bins.
    origin, stage_offset_um
        As (x, y): the instrument's position of the first pixel, and where (1, 1) lay on the stage.
    crop_origin
        The row and column that the first pixel had before any crop.
    sections
        What is left of each after any crop; none if the image is no study.
    regions, markers
        What the instrument was set to measure: runs of pixels, and an m/z with its window.
    baseline, drift_report
        How the baseline was removed, of a study from any section; what correcting the drift found.
    removed
        The channels and ranges that a step took out.
    laser_delay_s, ablation
        When in its trace a laser log's first firing arrives; each pixel's time, and the gas blank.
    channel_lists
        The user's keys whose lists have an item for each channel. In an mspix that does not say,
        those are the lists of that length.
    """

    polarity: str | None = None
    ms_level: int | None = None
    precursor: float | None = None
    instrument: str | None = None
    intensity_unit: str | None = None
    analyzer: str | None = None
    resolving_power: float | None = None
    binning: str | None = None
    origin: tuple[float, float] | None = None
    stage_offset_um: tuple[float, float] | None = None
    crop_origin: tuple[int, int] | None = None
    sections: tuple[Section, ...] = ()
    regions: Mapping[str, Array] = field(default_factory=dict)
    markers: Mapping[str, tuple[float, Window]] = field(default_factory=dict)
    baseline: Baseline | None = None
    drift_report: Mapping[str, Any] | None = None
    recipe: Recipe = ()
    removed: tuple[Window | str, ...] = ()
    channel_lists: tuple[str, ...] = ()
    laser_delay_s: float | None = None
    ablation: Ablation | None = None


class _Frame(NamedTuple):
    """What places and counts are relative to. They are stored as they were before any crop."""

    shape: tuple[int, int]
    n_channels: int
    corner: tuple[int, int] = (0, 0)


class _Entry(NamedTuple):
    """How one fact is stored. `read` raises for a value that is not in our form."""

    key: str
    read: Callable[[Any, _Frame], Any]
    write: Callable[[Any, _Frame], Any] = lambda value, _: value
    has_own_key: bool = True


def read_facts(metadata: Mapping[str, Any], shape: tuple[int, int], n_channels: int) -> Facts:
    frame, found = _frame(metadata, shape, n_channels), {}
    for name, entry in _ENTRIES.items():
        if (value := _read(metadata, entry, frame)) is not None:
            found[name] = value
    if "channel_lists" not in found:
        found["channel_lists"] = _implied_lists(metadata, n_channels)
    facts = Facts(**found)
    return facts if "recipe" in found else replace(facts, recipe=_implied_recipe(facts))


def write_facts(
    metadata: Mapping[str, Any], shape: tuple[int, int], n_channels: int, **facts: Any
) -> dict[str, Any]:
    """Return the metadata with other facts, by their names in `Facts`. None removes one."""
    changed = {key: value for key, value in metadata.items() if key != OURS}
    ours = dict(_ours(metadata))
    corner = facts.get("crop_origin", _frame(metadata, shape, n_channels).corner)
    frame = _Frame(shape, n_channels, corner or (0, 0))
    for name, value in facts.items():
        entry = _ENTRIES[name]
        ours.pop(entry.key, None)
        if entry.has_own_key and _read(changed, entry, frame) is not None:
            del changed[entry.key]
        if value is not None:
            home = changed if entry.has_own_key and entry.key not in changed else ours
            home[entry.key] = entry.write(value, frame)
    return changed | ({OURS: ours} if ours else {})


def with_channels(
    metadata: Mapping[str, Any], n_channels: int, kept: Sequence[int] | None
) -> dict[str, Any]:
    """Return the metadata with these items of each per-channel list or, given None, without it."""
    changed, lists = dict(metadata), _channel_lists(metadata, n_channels)
    for key in (*CHANNEL_LISTS, *lists):
        if isinstance(items := metadata.get(key), list) and len(items) == n_channels:
            if kept is None:
                del changed[key]
            else:
                changed[key] = [items[channel] for channel in kept]
    return changed


def declaring_lists(
    metadata: dict[str, Any], n_channels: int, lists: Sequence[str]
) -> dict[str, Any]:
    """Return metadata that says which its per-channel lists are, if that would be guessed wrong."""
    present = tuple(key for key in lists if key in metadata)
    if _channel_lists(metadata, n_channels) == present:
        return metadata
    return write_facts(metadata, (0, 0), n_channels, channel_lists=present)


def clashing_keys(metadata: Mapping[str, Any]) -> set[str]:
    """Return the keys of facts under which the user has a value of their own."""
    own = {key: value for key, value in metadata.items() if key != OURS}
    entries = (entry for entry in _ENTRIES.values() if entry.has_own_key and entry.key in own)
    return {entry.key for entry in entries if _read(own, entry, _Frame((0, 0), 0)) is None}


def stored_values(metadata: Mapping[str, Any]) -> list[object]:
    """Return all that the facts are read from."""
    return list(map(metadata.get, _KEYS))


def _ours(metadata: Mapping[str, Any]) -> Mapping[str, Any]:
    return ours if isinstance(ours := metadata.get(OURS), dict) else {}


def _read(metadata: Mapping[str, Any], entry: _Entry, frame: _Frame) -> Any:
    for home in (_ours(metadata), *[metadata] * entry.has_own_key):
        if entry.key in home:
            with contextlib.suppress(*_UNSOUND):
                return entry.read(home[entry.key], frame)
    return None


def _frame(metadata: Mapping[str, Any], shape: tuple[int, int], n_channels: int) -> _Frame:
    corner = _read(metadata, _ENTRIES["crop_origin"], frame := _Frame(shape, n_channels))
    return frame._replace(corner=corner or (0, 0))


def _channel_lists(metadata: Mapping[str, Any], n_channels: int) -> tuple[str, ...]:
    declared = _read(metadata, _ENTRIES["channel_lists"], _Frame((0, 0), n_channels))
    return _implied_lists(metadata, n_channels) if declared is None else declared


def _implied_lists(metadata: Mapping[str, Any], n_channels: int) -> tuple[str, ...]:
    is_mspix = any(str(key).lower() == "mspix_version" for key in metadata)
    if not is_mspix or n_channels < _LEAST_LISTED_CHANNELS:
        return ()
    lists = (key for key, items in metadata.items() if isinstance(items, list))
    return tuple(k for k in lists if len(metadata[k]) == n_channels and k not in CHANNEL_LISTS)


def _implied_recipe(facts: Facts) -> Recipe:
    """Return the steps of a file that release 0.2 wrote, which has no recipe but these facts."""
    given: dict[str, Any] = {}
    if facts.baseline is not None:
        given["remove_baseline"] = facts.baseline._asdict()
    if facts.drift_report is not None:
        given["correct_drift"] = {key: facts.drift_report[key] for key in ("references", "ppm")}
    return tuple(Step.from_record({"step": name, "with": own}) for name, own in given.items())


def _require(value: Any, is_sound: object) -> Any:
    if not is_sound:
        raise ValueError
    return value


def _text(value: Any, _: object = None) -> str:
    return str(_require(value, isinstance(value, str) and value))


def _number(value: Any, _: object = None) -> float:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return float(_require(value, is_number and math.isfinite(value)))


def _positive(value: Any, _: object = None) -> float:
    return float(_require(value, _number(value) > 0))


def _one_of(*choices: str) -> Callable[[Any, _Frame], Any]:
    return lambda value, _: _require(value.lower(), value.lower() in choices)


def _instrument(value: Any, _: object) -> str:
    return _text(value["name"] if isinstance(value, dict) else value)  # OpenMSI has a group


def _binning(value: Any, _: object) -> Any:
    return _require(value, value.startswith(("Spectra are drawn ", "Intensities are summed ")))


def _xy(key: str) -> _Entry:
    return _Entry(
        key,
        lambda value, _: (_number(value["x"]), _number(value["y"])),
        lambda value, _: {"x": value[0], "y": value[1]},
    )


def _corner(value: Any, _: object) -> tuple[int, int]:
    top, left = value
    return _require((top, left), type(top) is type(left) is int)  # type: ignore[no-any-return]


def _read_sections(stored: Any, frame: _Frame) -> tuple[Section, ...]:
    has_same_axis, (top, left) = stored["channels"] == frame.n_channels, frame.corner

    def is_near(item: Any) -> bool:  # each of a slide's pieces would otherwise build them all
        first, last, start, stop = item["region"]
        return bool(first - frame.shape[0] < top < last and start - frame.shape[1] < left < stop)

    sections = (
        Section(
            str(item["name"]),
            Region(*map(index, item["region"])).shifted(-top, -left) & Region.whole(frame.shape),
            None if size is None else (_positive(size[0]), _positive(size[1])),
            max(int(item["channels"]), 1) if has_same_axis else frame.n_channels,
            bool(item.get("profile")) and has_same_axis,
            _read_recipe(item.get("recipe", [])),
            _read_selections(item.get("lacks", [])),
        )
        for item in filter(is_near, stored["sections"])
        for size in [item["pixel_size_um"]]
    )
    return tuple(section for section in sections if section.region.size)


def _write_sections(sections: tuple[Section, ...], frame: _Frame) -> dict[str, Any]:
    listed = [
        {
            "name": section.name,
            "region": list(astuple(section.region.shifted(*frame.corner))),
            "pixel_size_um": section.pixel_size_um and list(section.pixel_size_um),
            "channels": section.n_channels,
            "profile": section.is_profile,
        }
        | ({"recipe": as_plain(section.recipe)} if section.recipe else {})
        | ({"lacks": _write_selections(section.lacks)} if section.lacks else {})
        for section in sections
    ]
    return {"channels": frame.n_channels, "sections": listed}


def _read_regions(stored: Any, frame: _Frame) -> dict[str, Array]:
    (top, left), whole = frame.corner, Region.whole(frame.shape)
    runs = {str(name): np.array(own, np.int64).reshape(-1, 3) for name, own in stored.items()}
    inside = {name: RunsRoi(own - (top, left, left)).within(whole) for name, own in runs.items()}
    return {name: own for name, own in inside.items() if len(own)}


def _write_regions(regions: Mapping[str, Array], frame: _Frame) -> dict[str, Any]:
    top, left = frame.corner
    return {name: np.add(runs, (top, left, left)).tolist() for name, runs in regions.items()}


def _read_ablation(stored: Any, frame: _Frame) -> Ablation:
    lines, times = np.array(stored["lines"], float), np.array(stored["gas_times_s"], float)
    gas = {str(name): np.array(own, float) for name, own in stored["gas"].items()}
    _require(None, all(np.isfinite(own).all() for own in (lines, times, *gas.values())))
    _require(None, lines.shape[1:] == (6,) and np.abs(lines).max() < 1e12)
    _require(None, {own.shape for own in gas.values()} == {(times.size,)} == {times.shape})
    boxes = lines[:, :4].astype(np.int64) - np.repeat(frame.corner, 2)
    _require(None, ((boxes[:, 1::2] - boxes[:, ::2]).min(axis=1) == 1).all())
    return Ablation(boxes, lines[:, 4:], times, gas)


def _write_ablation(ablation: Ablation, frame: _Frame) -> dict[str, Any]:
    boxes, times = ablation.boxes + np.repeat(frame.corner, 2), ablation.times
    return {
        "lines": [box + own for box, own in zip(boxes.tolist(), times.tolist(), strict=True)],
        "gas_times_s": ablation.gas_times.tolist(),
        "gas": {name: own.tolist() for name, own in ablation.gas.items()},
    }


def _read_markers(stored: Any, _: object) -> dict[str, tuple[float, Window]]:
    return {str(name): (float(mz), Window(low, high)) for name, (mz, low, high) in stored.items()}


def _write_markers(markers: Mapping[str, tuple[float, Window]], _: object) -> dict[str, Any]:
    return {name: [mz, window.low, window.high] for name, (mz, window) in markers.items()}


def _read_baseline(stored: Any, _: object) -> Baseline:
    method = _require(stored["method"], stored["method"] in ("snip", "tophat"))
    return Baseline(method, int(stored["half_width"]), int(stored["smoothing"]))


def _read_recipe(stored: Any, _: object = None) -> Recipe:
    return tuple(map(Step.from_record, _require(stored, isinstance(stored, list))))


def _read_selections(stored: Any, _: object = None) -> tuple[Window | str, ...]:
    items = _require(stored, isinstance(stored, list))
    return tuple(item if isinstance(item, str) else from_ends(item) for item in items)


def _write_selections(given: Sequence[Window | str], _: object = None) -> Any:
    return as_plain([item if isinstance(item, str) else ends_of(item) for item in given])


_ENTRIES = {
    "polarity": _Entry("polarity", _one_of("positive", "negative")),
    "ms_level": _Entry("ms_level", lambda value, _: max(int(_number(value)), 1)),
    "precursor": _Entry("precursor", _number),
    "instrument": _Entry("instrument", _instrument),
    "intensity_unit": _Entry("intensity_unit", _text),
    "analyzer": _Entry("analyzer", _one_of("orbitrap", "fticr", "tof")),
    "resolving_power": _Entry("resolving_power", _positive),
    "binning": _Entry(BINNING, _binning),
    "origin": _xy(ORIGIN),
    "stage_offset_um": _xy(STAGE_OFFSET),
    "crop_origin": _Entry("crop_origin_pixels", _corner, lambda value, _: list(value)),
    "sections": _Entry("study_sections", _read_sections, _write_sections),
    "regions": _Entry(REGIONS, _read_regions, _write_regions),
    "markers": _Entry(MARKERS, _read_markers, _write_markers),
    "baseline": _Entry("baseline_removed", _read_baseline, lambda value, _: value._asdict()),
    "drift_report": _Entry(
        "drift_correction", lambda value, _: _require(value, {"references", "ppm"} <= value.keys())
    ),
    "laser_delay_s": _Entry("laser_delay_s", _number),
    "ablation": _Entry("laser_ablation", _read_ablation, _write_ablation),
    "recipe": _Entry("recipe", _read_recipe, lambda value, _: as_plain(value), False),
    "removed": _Entry("removed", _read_selections, _write_selections, False),
    "channel_lists": _Entry(
        "channel_lists", lambda value, _: tuple(map(_text, value)), lambda v, _: list(v), False
    ),
}
_KEYS = (OURS, *(entry.key for entry in _ENTRIES.values() if entry.has_own_key))
