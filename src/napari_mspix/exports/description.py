"""An image's facts in words, for the command line and the explorer."""

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

from napari_mspix.engine.cache import describe_size
from napari_mspix.engine.image import MassImage
from napari_mspix.model.mz.combination import is_ratio, line_of
from napari_mspix.model.mz.ion import Ion, Normalize, Shown

_LONGEST_VALUE = 300
_MOST_VALUES = 12


def describe(image: MassImage) -> dict[str, str]:
    """Return what is known about an image without reading its entries."""
    info, axis, (rows, columns) = image.source.info, image.axis, image.shape
    size = image.pixel_size_um
    facts = {
        "file": str(image.path),
        "format": image.format,
        "pixels": f"{counted(rows, 'row')} × {counted(columns, 'column')}",
        "pixel size": "unknown" if size is None else f"{size[0]:g} × {size[1]:g} µm",
        "channels": f"{len(axis):,}, {axis.label} {axis.values[0]:.7g} to {axis.values[-1]:.7g}",
        "entries": f"{info.n_entries:,}, {info.dtype}",
    }
    if axis.names is not None:
        facts["channel names"] = _shortened(", ".join(axis.names))
    if info.fingerprint is not None:
        state = "built," if image.has_index else "not built; it would take"
        facts["ion index"] = f"{state} about {describe_size(image.index_size)}"
    if info.is_study:
        facts["sections"] = _shortened(", ".join(image.sections))
    for key, names in (("acquired regions", info.facts.regions), ("markers", info.facts.markers)):
        if names:
            facts[key] = _shortened(", ".join(names))
    for number, step in enumerate(image.recipe, start=1):
        facts[f"step {number}"] = _shortened(str(step))
    told = dict.fromkeys(
        ("sections", "regions", "markers", "recipe", "baseline", "channel_lists", "ablation")
    )
    for key, value in info.with_facts(**told).metadata.items():
        is_long = isinstance(value, list | dict) and len(value) > _MOST_VALUES
        facts.setdefault(
            str(key), f"{len(value):,} values" if is_long else _shortened(_plain(value))
        )
    return facts


def describe_normalizer(normalize: Normalize) -> str:
    """Return what follows the name of values that were divided by this, if anything.

    Examples
    --------
    >>> "mean" + describe_normalizer("tic")
    'mean / TIC'
    """
    if normalize is None:
        return ""
    return f" / {str(normalize).upper() if normalize in ('tic', 'rms') else normalize}"


def describe_values(shown: Shown | None, normalize: Normalize) -> str:
    """Return what follows the name of an ion's values: their unit, or what they were divided by."""
    if line := line_of(shown):
        return f" ({line.unit})"
    return describe_normalizer(None if is_ratio(shown) else normalize)


def curve_notes(ions: Iterable[Ion | None]) -> list[str]:
    """Return the warnings about the standard curves of any quantified ions."""
    lines = (line_of(ion and ion.window) for ion in ions)
    return list(dict.fromkeys(note for line in lines if line for note in line.notes))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def some_of(names: Collection[Any], spell: Callable[[Any], str] = str) -> str:
    """Return the first few names, and how many others there are."""
    first = ", ".join(map(spell, itertools.islice(names, 3)))
    return first + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {item}" for key, item in value.items())
    return str(value)


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"
