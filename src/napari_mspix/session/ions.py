"""Choosing, keeping and editing ions."""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from napari_mspix import analysis
from napari_mspix.chemistry.expressions import Expression, parse_expression
from napari_mspix.ions import require_channels, require_mobility, resolve
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import Combination, first_term
from napari_mspix.model.mz.ion import Ion, Normalize, Shown
from napari_mspix.model.mz.mobility import ANY_MOBILITY, MobilityRange, describe_mobility
from napari_mspix.model.mz.window import Window, mobility_range
from napari_mspix.peaks.detection import strongest
from napari_mspix.session import ahead, tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.listing import source_of
from napari_mspix.work.document import (
    Computed,
    CurrentIon,
    Document,
    IonImage,
    LayerRecord,
    Look,
    MassError,
    Tick,
)
from napari_mspix.work.migration import CURRENT_LOOK
from napari_mspix.work.pictures import BLENDED

#: A click is taken to be true to about one part in so many of its reach.
_AIM = 4
ION_COLORS = ("red", "green", "blue", "yellow", "magenta", "cyan", "orange")
View: TypeAlias = Literal["current", "kept", "total"]
_NO_ION = "Choose an m/z first: type one, or click a peak."


def select(
    exploration: Exploration,
    window: Shown,
    target: analysis.Target | None = None,
    show: bool = True,
) -> None:
    """Choose a window. Its layer comes to the top, unless `show` is off."""
    exploration.change(_chosen(exploration.document, window, target, show))


def select_listed(exploration: Exploration, ion: Ion) -> None:
    """Choose an ion of a table or the gallery, under its name there."""
    is_named = ion.is_named and isinstance(ion.window, Window)
    select(exploration, ion.window, analysis.Target(ion.mz, ion.name) if is_named else None)


def select_typed(exploration: Exploration, text: str) -> None:
    """Choose a named channel, a row of the mass list, a typed ion, or a sum or ratio of those."""
    document, expression = exploration.document, _parsed(exploration, text)
    if len(expression.terms) > 1 or expression.divisors or isinstance(expression.terms[0], str):
        sized = [target for target in expression.targets if target.has_tolerance]
        document = _with_tolerance(document, sized[-1]) if sized else document
        window = expression.selection(partial(_window_of, exploration, document))
        require_channels(exploration.image.source.info, window, text)
        if isinstance(window, Combination):
            window = replace(window, text=" ".join(text.split()))
        exploration.change(_chosen(document, window, None, True))
        return
    target = expression.terms[0]
    rows = (row for row in document.mass_list if row.formula and row.mz == target.mz)
    if not target.name and len(names := {row.name for row in rows}) == 1:
        target = replace(target, name=names.pop())
    document = _with_tolerance(document, target)
    window = _window_of(exploration, document, target)
    require_channels(exploration.image.source.info, window, text)
    exploration.change(_chosen(document, window, target, True))


def _parsed(exploration: Exploration, text: str) -> Expression:
    axis, known = exploration.image.axis, exploration.vocabulary
    expression = parse_expression(text, known)
    require_mobility(exploration.image.source.info, expression, known)
    if axis.kind != "mz" and any(target.formula for target in expression.targets):
        raise MassImageError("A formula needs an m/z axis; calibrate it under Prepare.")
    return expression


def _window_of(exploration: Exploration, document: Document, target: analysis.Target) -> Window:
    """A row of the mass list has the window that it has in a table; anything else, the bar's."""
    if target in document.mass_list:
        for row, ion in zip(document.mass_list, exploration.listing.ions("list"), strict=False):
            if row == target and isinstance(ion.window, Window):
                return ion.window
    if not target.has_tolerance:
        width: Any = {document.settings.unit.lower(): document.settings.half_width}
        target = replace(target, **width)
    return _with_mobility(exploration, target)


def _with_mobility(exploration: Exploration, target: analysis.Target) -> Window:
    """Return the window of a target that has a tolerance. One 1/K0 takes its peak's range."""
    if not isinstance(target.mobility, float) or not exploration.image.source.info.mobility:
        return target.window()
    if exploration.results.get(tasks.PEAKS) is None:
        raise MassImageError("The peaks are not found yet; wait, or type a range of 1/K0.")
    with recorded_warnings() as doubts:
        (ion,) = resolve(exploration.image, [target])
    for doubt in doubts:
        exploration.jobs.host.tell("warning", doubt)
    return cast(Window, ion.window)


def _with_tolerance(document: Document, target: analysis.Target) -> Document:
    if target.ppm is not None:
        document = document.with_settings(half_width=target.ppm, unit="ppm")
    elif target.da is not None:
        document = document.with_settings(half_width=target.da, unit="Da")
    return document


def set_half_width(exploration: Exploration, half_width: float) -> None:
    document = exploration.document.with_settings(half_width=half_width)
    if isinstance(window := document.window, Window):
        document = _chosen(document, _resized(document, window), document.target, True)
    elif isinstance(window, Combination):
        resized = window.with_windows(partial(_resized, document))
        # What was typed may state the old width.
        text = "" if re.search(r"±|\+/?-|ppm", window.text) else window.text
        document = _chosen(document, replace(resized, text=text), None, True)
    exploration.change(document)


def set_unit(exploration: Exploration, unit: str) -> None:
    """Give the half-width in another unit, without changing the window."""
    document = exploration.document.with_settings(unit=unit)
    default = 10.0 if unit == "ppm" else 0.1
    exploration.change(document.with_settings(half_width=shown_half_width(document, default)))


def shown_half_width(document: Document, otherwise: float) -> float:
    """Return the window's half-width in the document's unit."""
    if not isinstance(window := document.window and first_term(document.window), Window):
        return otherwise
    per_unit = abs(window.center) / 1e6 if document.settings.unit == "ppm" else 1.0
    return min(float(f"{window.half_width / (per_unit or 1.0):.6g}"), 1e9)


def drag(exploration: Exploration, low: float, high: float) -> None:
    """Choose a range of m/z. If that only alters the current window, its mobility stays."""
    old = exploration.document.window
    is_same = isinstance(old, Window) and old.low <= high and low <= old.high
    select(exploration, Window(low, high, mobility=mobility_range(old) if is_same else None))


def set_mobility(exploration: Exploration, mobility: MobilityRange | None) -> None:
    """Give the current ion a range of 1/K0, or take that away. With no ion, it is of all m/z."""
    window = exploration.document.window or Window(*exploration.image.mz[[0, -1]])
    if isinstance(window, Combination):
        window = replace(window.with_windows(partial(replace, mobility=mobility)), text="")
        select(exploration, window)
    elif isinstance(window, Window):
        typed = exploration.document.target
        # Its formula still holds, but its name may be that of another isomer.
        target = replace(typed, name="", mobility=mobility) if typed and typed.formula else None
        if typed and target and typed.mobility:
            ion, was_typed, _ = typed.name.partition(describe_mobility(typed.mobility))
            target = replace(target, name=(ion + describe_mobility(mobility)) * bool(was_typed))
        select(exploration, replace(window, mobility=mobility), target)


def select_hump(exploration: Exploration, low: float, high: float) -> None:
    """Give the current ion the range of the peak that a click on its mobilogram was on."""
    from napari_mspix.peaks.isomers import humps  # scipy is slow

    if (found := exploration.results.get(tasks.MOBILOGRAM)) is None:
        return
    steps, values = (found[name].to_numpy() for name in ("mobility", "intensity"))
    whole = tasks.over_all_mobilities(exploration.document)
    split = (peak.window for peak in exploration.peaks if peak.window.mobility)
    choices = {w.mobility: w for w in split if w.mobility and replace(w, mobility=None) == whole}
    extents = [*choices] or [part.extent for part in humps(steps, values, 0 * values)]
    near = [extent for extent in extents if extent[0] <= high and low <= extent[1]]
    for extent in sorted(near, key=lambda own: not own[0] <= (low + high) / 2 <= own[1])[:1]:
        if extent in choices:
            select(exploration, choices[extent])
        else:
            set_mobility(exploration, extent)


def select_between(
    exploration: Exploration, low: float, high: float, mobility: MobilityRange = ANY_MOBILITY
) -> None:
    """Choose the strongest peak between two positions or, failing that, the nearest channel."""

    def appeal(peak: analysis.Peak) -> float:
        """Spots crowd on the map, so one under the middle of a click beats a stronger one."""
        places = ((peak.mz, (low, high)), (peak.mobility or 0, mobility))
        distances = [(2 * at - first - last) / (last - first) for at, (first, last) in places]
        return peak.strength * math.exp(-((_AIM * math.hypot(*distances)) ** 2))

    near = [p for p in exploration.peaks if p.window.low <= high and p.window.high >= low]
    if spots := [p for p in near if p.mobility and mobility[0] <= p.mobility <= mobility[1]]:
        near = spots if mobility == ANY_MOBILITY else [max(spots, key=appeal)]
    if near:
        select_at(exploration, strongest(near)[0].window)
        return
    window, mz = exploration.document.window, exploration.image.mz
    half_width = window.half_width if isinstance(window, Window) else high - low
    select_at(exploration, Window.around(mz[np.abs(mz - (low + high) / 2).argmin()], da=half_width))


def select_at(exploration: Exploration, window: Window) -> None:
    """Choose a peak's window or, of named channels, which must not add up, its strongest."""
    axis, overall = exploration.image.axis, exploration.results.get(tasks.OVERALL)
    if not (axis.names and (channels := axis.channels(window))):
        select(exploration, window)
        return
    heights = np.zeros(len(axis)) if overall is None else overall.intensity
    select(exploration, axis.names[max(channels, key=lambda channel: heights[channel])])


def step(exploration: Exploration, direction: int) -> None:
    """Choose the next peak, or named channel, to the right (1) or left (-1)."""
    window = exploration.document.window
    window = ahead.neighbour(exploration.image.axis, exploration.peaks, window, direction)
    if window is not None:
        exploration.last_step = window, direction
        select(exploration, window)


def set_normalize(exploration: Exploration, normalize: Normalize) -> None:
    """Set the one normalisation, of the current ion and of those that were kept."""
    document = replace(exploration.document, normalize=normalize)
    for record in document.kept:
        content = IonImage(getattr(record.content, "window", None), normalize)
        document = document.with_layer(replace(record, content=content))
    if document.window is not None and shown(document) != "kept":
        document = _chosen(document, document.window, document.target, True)
    exploration.change(document)


def shown(document: Document) -> View | None:
    """Return which picture lies on top, if it is one of the three."""
    images = [r for r in document.layers if isinstance(r.content, Computed) and r.look.visible]
    for record in images[-1:]:
        if isinstance(record.content, CurrentIon | IonImage):
            is_total = record.content == IonImage()
            return "total" if is_total else "kept" if record in document.kept else "current"
    return None


def show(exploration: Exploration, view: View) -> None:
    """Show the current ion, the kept ions added up in their colours, or the total-ion image."""
    document = exploration.document
    if view == "current":
        if document.window is None:
            raise MassImageError(_NO_ION)
        exploration.change(_chosen(document, document.window, document.target, True))
        return
    if view == "kept" and not document.kept:
        raise MassImageError("No ion has been kept yet; choose one, and press Keep.")
    total = next((r for r in document.layers if r.content == IonImage()), LayerRecord(IonImage()))
    wanted = document.kept if view == "kept" else [total]
    for record in wanted:
        document = document.with_layer(record).with_look(record.key, visible=True)
    exploration.change(_only(document, {record.key for record in wanted}))


def _only(document: Document, keys: set[str]) -> Document:
    for record in document.layers:
        if isinstance(record.content, Computed) and record.key not in keys:
            document = document.with_look(record.key, visible=False)
    return document


def keep(exploration: Exploration) -> None:
    """Keep the current ion as a layer of its own, and uncover the kept ions."""
    document = exploration.document
    if (window := document.window) is None:
        raise MassImageError(_NO_ION)
    kept = with_kept(document, window, exploration.name_of(window), Tick(window=window))
    if any(ion.window == window for ion in exploration.listing.ions()):
        kept = replace(kept, ticks=document.ticks)
    change_kept(exploration, kept)


def change_kept(exploration: Exploration, document: Document) -> None:
    """Take a document with more kept ions. Those do not take the ticks away from others."""
    if (source := exploration.listing.source) != "ticks" and source_of(document) != source:
        document = document.with_settings(listed=source)
    exploration.change(document)


def with_kept(document: Document, window: Shown, name: str | None, tick: Tick) -> Document:
    """Return the document with another kept ion, ticked if ions are ticked one by one."""
    used = [record.look.color for record in document.kept]
    look = Look(name, min(ION_COLORS, key=used.count), blending="additive")
    if (
        (current := document.first(CurrentIon)) is not None
        and current.look.fixed
        and window == document.window
    ):
        look = replace(look, limits=current.look.limits, fixed=True)
    if document.ticks is not None and tick not in document.ticks:
        document = replace(document, ticks=(*document.ticks, tick))
    document = _only(document, {record.key for record in document.kept})
    return document.with_layer(LayerRecord(IonImage(window, document.normalize), look))


def edit_kept(exploration: Exploration, key: str, text: str) -> None:
    """Give a kept ion another window. A bare m/z gets the half-width that it had."""
    record = exploration.document.layer(key)
    assert isinstance(record.content, IonImage)
    before = record.content.window and first_term(record.content.window)

    def window_of(target: analysis.Target) -> Window:
        if isinstance(before, Window) and before.ppm is not None and not target.has_tolerance:
            target = replace(target, ppm=before.ppm)
        elif not target.has_tolerance:
            target = replace(target, da=before.half_width if isinstance(before, Window) else 0.1)
        return _with_mobility(exploration, target)

    window = _parsed(exploration, text).selection(window_of)
    edited = replace(record, content=replace(record.content, window=window))
    document, old = exploration.document.with_layer(edited), Tick(window=record.content.window)
    ticks = document.ticks and tuple(Tick(window=window) if t == old else t for t in document.ticks)
    exploration.change(replace(document, ticks=ticks))


def remove_kept(exploration: Exploration, keys: set[str]) -> None:
    """Remove kept ions, and leave something of the image to see."""
    document = exploration.document.without_layers(keys)
    left = [record for record in document.layers if isinstance(record.content, Computed)]
    if not left:
        document = document.with_layer(LayerRecord(IonImage()))
    elif not any(record.look.visible for record in left):
        document = document.with_look(left[0].key, visible=True)
    exploration.change(document)


def show_pixel(exploration: Exploration, row: int, column: int) -> None:
    """Plot one pixel's spectrum; a pixel outside the image takes it away again."""
    rows, columns = exploration.image.shape
    exploration.edit(pixel=(row, column) if 0 <= row < rows and 0 <= column < columns else None)


def _resized(document: Document, window: Window) -> Window:
    width = {document.settings.unit.lower(): document.settings.half_width}
    return Window.around(window.position, mobility=window.mobility, **width)


def _chosen(
    document: Document, window: Shown, target: analysis.Target | None, show: bool
) -> Document:
    document = replace(document, window=window, target=target)
    if not show:
        return document
    if (current := document.first(CurrentIon)) is None:
        look = replace(CURRENT_LOOK, **BLENDED) if document.pictures else CURRENT_LOOK
        document = document.with_layer(current := LayerRecord(CurrentIon(), look))
    if document.pictures:  # the others would show through it
        document = _only(document, {current.key})
    if (errors := document.first(MassError)) is not None:  # or its colour bar would stay
        document = document.with_look(errors.key, visible=False)
    layers = list(document.with_look(current.key, visible=True).layers)
    # It goes over the image's other layers, which would cover or tint it.
    covers = [
        n
        for n, item in enumerate(layers)
        if isinstance(item.content, Computed) and item.look.visible
    ]
    layers.insert(covers[-1], layers.pop([item.key for item in layers].index(current.key)))
    return replace(document, layers=tuple(layers))
