"""A document as Python in the public API, which makes the same table and figure.

Every name and path goes in through `repr`, and none into a comment, so text stays text.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from napari_mspix import analysis
from napari_mspix.analysis.figures import save_figure
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.sample.study import SECTIONS
from napari_mspix.ions import resolve
from napari_mspix.model.data.step import Recipe, as_plain
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import Combination, line_of
from napari_mspix.model.mz.ion import Ion, Shown
from napari_mspix.model.mz.window import Window
from napari_mspix.session import depth, listing, measuring
from napari_mspix.session.outputs import Outputs
from napari_mspix.session.replays import CELLS, FIGURE, ISOTOPES, TABLE, TESTS
from napari_mspix.work.document import ONLY_IN_MEMORY, Document
from napari_mspix.work.masks import chosen_mask
from napari_mspix.work.recipes import cut_at
from napari_mspix.work.records import SavedSource, rows_of
from napari_mspix.work.sources import painted_roi

#: Beyond these, ions come from their list and ROIs from the saved work, where that can be.
_MOST_IONS, _MOST_VERTICES = 12, 60
_WIDTH = 96
_SHEET = {"group": "groups", "subject": "subjects", "batch": "batches"}

#: Code, and the value that it gives.
Spelling = tuple[str, Any]


def needs_work(document: Document) -> bool:
    """Return whether the script takes its ROIs, its mask or its sections from the saved work."""
    return _is_cut(document) or _has_long_rois(document) or bool(chosen_mask(document))


def _is_cut(document: Document) -> bool:
    return any(cut_at(s.recipe)[1] for s in (document.source.sections if document.source else ()))


def _has_long_rois(document: Document) -> bool:
    vertices = sum(len(part.vertices) for roi in document.areas for part in roi.parts)
    names = [roi.name for roi in document.areas]
    is_plain = all(roi.label is None for roi in document.areas) and len(set(names)) == len(names)
    return vertices > _MOST_VERTICES or not is_plain or document.tissue is not None


def script_text(given: Outputs, colors: Callable[[str], Any], work: Path) -> str:
    """Return the script. `work` is where the document is saved, in case it `needs_work`."""
    document = given.document
    if document.source is None:
        raise MassImageError(ONLY_IN_MEMORY)
    with recorded_warnings():  # the script gives them
        ions = given.ions()
        parts = (
            [
                f'"""A table and a figure, from napari-mspix {version("napari-mspix")}."""',
                "",
                "import napari_mspix as nm",
                "from napari_mspix import analysis",
            ],
            [f"image = analysis.load_work({str(work)!r}).open()"]
            if _is_cut(document)
            else [
                *_opening_lines(document.source),
                *(f"image = {step.code('image')}" for step in document.recipe),
            ],
            _roi_lines(document, work),
            _curve_lines(given),
            _ion_lines(given, shown := list(map(given.amounts.quantified, ions))),
            _table_lines(given, ions),
            _cell_lines(document, work, _plain(given, ions) if document.spillover else "ions"),
            _isotope_lines(given, ions),
            _figure_lines(given, shown, colors),
        )
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _bracketed(start: str, items: Iterable[str], end: str) -> str:
    """Return items on one line if they fit, and otherwise each on its own."""
    items = list(items)
    if len(line := start + ", ".join(items) + end) <= _WIDTH - 16 and "\n" not in line:
        return line
    return "\n".join([start, *("    " + item.replace("\n", "\n    ") + "," for item in items), end])


def _opening_lines(source: SavedSource) -> list[str]:
    by_recipe: dict[Recipe, list[str]] = {}
    for section in (section for section in source.sections if section.recipe):
        by_recipe.setdefault(section.recipe, []).append(section.name)
    if not by_recipe:
        return [f"image = {_opened(source)}"]
    each = (f"{section.name!r}: {_opened(section.source)}" for section in source.sections)
    lines = [_bracketed("sections = {", each, "}")]
    for recipe, names in by_recipe.items():
        lines.append(f"for name in {'sections' if len(names) == len(source.sections) else names}:")
        lines += [f"    sections[name] = {step.code('sections[name]')}" for step in recipe]
    return [*lines, _bracketed("image = nm.combine(", ["sections", *_rows(source)], ")")]


def _rows(source: SavedSource) -> list[str]:
    pairs = [f"{name!r}: {group!r}" for name, group in rows_of(source.sections).items()]
    return [_bracketed("groups={", pairs, "}")] * bool(pairs)


def _opened(source: SavedSource, recipe: Recipe = ()) -> str:
    sections = [(s.name, s.source, s.recipe) for s in source.sections]
    sample = [(name, SavedSource(image=n), ()) for n, name in enumerate(SECTIONS, 1)]
    if sections == sample and not _rows(source):
        code = "nm.sample_study()"
    elif sections:
        each = (f"{name!r}: {_opened(own, steps)}" for name, own, steps in sections)
        code = _bracketed("nm.combine(", [_bracketed("{", each, "}"), *_rows(source)], ")")
    elif source.paths:
        paths = [repr(str(path)) for path in source.paths]
        options = {"image": source.image} if source.image else {}
        named = (f"{k}={as_plain(v)!r}" for k, v in (options | source.options).items())
        first = paths[0] if len(paths) == 1 else _bracketed("[", paths, "]")
        code = _bracketed("nm.open(", [first, *named], ")")
    elif source.image:
        code = f"analysis.SavedWork(analysis.SavedSource(image={source.image})).open()"
    else:
        code = "nm.sample_image()"
    for step in recipe:
        code = step.code(code)
    return code


def _curve_lines(given: Outputs) -> list[str]:
    amounts, lines = given.amounts, ["curves = {}"]
    fitted = [fit.ion for fit in amounts.fits().values() if fit.line]
    if fitted and not amounts.rois:
        raise MassImageError(
            "Its standard curves are from other files; make the script from the work that has "
            "the standards."
        )
    if len({ion.name for ion in fitted}) < len(fitted):
        raise MassImageError("Two quantified ions have the same name; rename one.")
    own = (f"{name!r}: rois[{roi.name!r}]" for name, roi in amounts.rois.items())
    lines.append(_bracketed("standards = {", own, "}"))
    for ion in fitted:
        table = ["image", "standards", _ions(given.image, [amounts.signal(ion)])]
        items = [_bracketed("analysis.roi_table(", table, ")")]
        items += [f"{name}={value!r}" for name, value in amounts.options(ion).items()]
        lines.append(_bracketed(f"curves[{ion.name!r}] = analysis.fit_standards(", items, ")"))
    return lines * bool(fitted)


def _plain(given: Outputs, ions: list[Ion]) -> str:
    """Return the ions as intensities."""
    return _ions(given.image, ions) if given.amounts.ions else "ions"


def _ion_lines(given: Outputs, ions: list[Ion]) -> list[str]:
    if len(ions) > _MOST_IONS:
        for code, find in _whole_lists(given):
            with contextlib.suppress(MassImageError):
                if _are_same(resolve(given.image, find()), ions):
                    return [f"ions = {code}"]
    return [f"ions = {_ions(given.image, ions)}"]


def _whole_lists(given: Outputs) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the ways in which one call may give all the ions."""
    image, settings, origin = given.image, given.document.settings, given.document.list_origin
    if origin is not None and (path := origin.path) is not None:
        yield f"analysis.read_mass_list({str(path)!r})", lambda: analysis.read_mass_list(path)
    if listing.source_of(given.document) == "peaks":
        for most in ({}, {"max_peaks": listing.MAX_PEAKS}):
            options: dict[str, Any] = {"snr": settings.snr, **most}
            options |= {"min_share": settings.min_percent / 100} if settings.min_percent else {}
            options |= {} if settings.splits_peaks else {"mobility": False}
            named = ", ".join(f"{name}={value!r}" for name, value in options.items())
            find = partial(analysis.find_peaks, image.spectrum(), **options)
            yield f"analysis.find_peaks(image.spectrum(), {named})", find


def _ions(image: MassImage, ions: Sequence[Ion | None]) -> str:
    return _bracketed("[", ("None" if ion is None else _ion(image, ion) for ion in ions), "]")


def _ion(image: MassImage, ion: Ion) -> str:
    """Return the plainest spelling that is read back as this very ion."""
    if line_of(ion.window):
        return f"curves[{ion.name!r}].ion"
    near = None
    for code, value in _ion_spellings(ion):
        with contextlib.suppress(MassImageError):
            if _are_same(found := resolve(image, [value]), [ion]):
                return code
            if (found[0].name, found[0].window) == (ion.name, ion.window):
                near = near or code  # it is labelled a little otherwise, but sums the same
    if near is None:
        raise MassImageError(f"A script cannot spell the ion {ion.name!r}; rename its channels.")
    return near


def _ion_spellings(ion: Ion) -> Iterator[Spelling]:
    plain = list(_window_spellings(ion.window))
    yield from plain
    if isinstance(window := ion.window, Window):
        name = ion.name if ion.is_named else ""
        for width in ({"ppm": window.ppm}, {"da": float(f"{window.half_width:.9g}")}, {}):
            if None not in width.values():
                named = "".join(f", {key}={value!r}" for key, value in width.items())
                target = analysis.Target(
                    ion.mz, name, None, None, width.get("ppm"), width.get("da")
                )
                yield f"analysis.Target({ion.mz!r}, {name!r}{named})", target
        plain += _window_spellings(replace(window, centroid=ion.mz))
    for code, value in plain:
        yield f"{{{ion.name!r}: {code}}}", {ion.name: value}


def _window_spellings(window: Shown) -> Iterator[Spelling]:
    if isinstance(window, str):
        yield repr(window), window
    elif isinstance(window, Combination):
        typed = [_with_terms(window, term) for term in (_around, _between)]
        yield from ((repr(text), text) for text in (window.text, str(window), *typed) if text)
    else:
        mz = float(f"{window.center:.12g}")
        unit, width = (
            ("ppm", window.ppm) if window.ppm else ("da", float(f"{window.half_width:.9g}"))
        )
        around = Window.around(mz, mobility=window.mobility, **{unit: width})
        mobility = f", mobility={window.mobility!r}" * bool(window.mobility)
        if around == window and window.centroid is None:
            yield f"nm.Window.around({mz!r}, {unit}={width!r}{mobility})", around
        labels = {"centroid": window.centroid, "ppm": window.ppm}
        named = "".join(f", {key}={value!r}" for key, value in labels.items() if value is not None)
        yield f"nm.Window({window.low!r}, {window.high!r}{mobility}{named})", window


def _around(window: Window) -> str:
    width = f"{window.ppm!r} ppm" if window.ppm else f"{window.half_width:.9g}"
    return f"{window.center:.12g} ± {width}{_mobility(window)}"


def _between(window: Window) -> str:
    return f"{window.low!r}-{window.high!r}{_mobility(window)}"


def _mobility(window: Window) -> str:
    return ", 1/K0 {!r}-{!r}".format(*window.mobility) if window.mobility else ""


def _with_terms(window: Combination, spell: Callable[[Window], str]) -> str:
    terms, divisors = (
        tuple(spell(term) if isinstance(term, Window) else term for term in terms)
        for terms in (window.terms, window.divisors)
    )
    return str(Combination(terms, divisors))


def _are_same(first: Sequence[Ion], second: Sequence[Ion]) -> bool:
    def seen(ion: Ion) -> tuple[object, ...]:
        return ion.name, f"{ion.mz:.13g}", ion.window, str(ion.window), ion.is_named

    return list(map(seen, first)) == list(map(seen, second))


def _roi_lines(document: Document, work: Path) -> list[str]:
    if _has_long_rois(document):
        return [f"rois = analysis.load_work({str(work)!r}).rois(image)"]
    shapes = (
        _bracketed("analysis.Shape(", map(repr, (s.name, s.color, s.kind, s.vertices)), ")")
        for roi in document.areas
        for s in roi.shapes
        if s.kind not in ("line", "path")
    )
    return [_bracketed("rois = analysis.named_rois([", shapes, "])")] * bool(document.areas)


def _cell_lines(document: Document, work: Path, ions: str) -> list[str]:
    by = [f"normalize={_normalizer(document.normalize)}"] * (document.normalize is not None)
    return [
        f"mask = analysis.load_work({str(work)!r}).cells(image)",
        _bracketed(
            "cells = analysis.cell_table(", ["image", f"windows={ions}", *by, "**mask"], ")"
        ),
        f"nm.save_table(cells, {CELLS!r}, overwrite=True)",
    ] * bool(chosen_mask(document))


def _isotope_lines(given: Outputs, ions: list[Ion]) -> list[str]:
    if (ratio := given.isotopes(ions)) is None:
        return []
    own = [f"{name!r}: rois[{roi.name!r}]" for name, roi in ratio.rois.items()]
    if (cells := ratio.cells) is not None:
        back = getattr(painted_roi(cells.mask, None, given.image.shape), "transform", None)
        roi = f"nm.Roi.from_labels(mask['labels'], n{'' if back is None else f', {back.tolist()}'})"
        numbers = f"sorted(set(cells['label']){f' - {set(cells.taken)}' * bool(cells.taken)})"
        own.append(f"**{{f'{cells.stem} {{n}}': {roi} for n in {numbers}}}")
    items = ["image", _bracketed("{", own, "}") if own else "None"]
    items += [_ion(given.image, ion) for ion in ratio[:2]] + [repr(ratio.standard)] * bool(
        ratio.standard
    )
    return [
        _bracketed("isotopes = analysis.isotope_table(", items, ")"),
        f"nm.save_table(isotopes, {ISOTOPES!r}, overwrite=True)",
    ]


def _table_lines(given: Outputs, ions: list[Ion]) -> list[str]:
    document, test = given.document, given.test(ions)
    names, rois = measuring.roi_names(document), ["None"]
    if any(names.values()):
        whole = [
            f"{name!r}: nm.Roi.rectangle((0, 0), image.shape)"
            for name, roi in names.items()
            if not roi
        ]
        own = [f"{name!r}: rois[{roi.name!r}]" for name, roi in names.items() if roi]
        is_plain = all(roi is None or roi.name == name for name, roi in names.items())
        rois = [_bracketed("{", [*whole, *(["**rois"] if is_plain else own)], "}")]
        rois = ["rois"] if is_plain and not whole else rois
    by = [f"normalize={_normalizer(document.normalize)}"] * (document.normalize is not None)
    lines = [_bracketed("table = analysis.roi_table(", ["image", *rois, "ions", *by], ")")]
    for place, (title, column) in enumerate(test.columns.items(), start=1):
        pairs = (f"{section!r}: {text!r}" for section, text in column.items())
        lines.append(_bracketed(f"{_SHEET[title]} = {{", pairs, "}"))
        lines.append(
            f"table.insert({place}, {title!r}, table['section'].map({_SHEET[title]}).fillna(''))"
        )
    lines.append(f"nm.save_table(table, {TABLE!r}, overwrite=True)")
    if document.settings.has_depth_profile and depth.has_planes(given.image):
        lines.append(
            _bracketed(
                "depths = analysis.depth_profile(", ["image", *rois, _plain(given, ions)], ")"
            )
        )
        lines.append("nm.save_table(depths, 'depth profile.csv', overwrite=True)")
    if test.is_possible:
        options = (
            f"{name}={value!r}" if name == "scale" else f"{name}={name}"
            for name, value in test.options.items()
        )
        groups = repr(test.groups) if test.against else "groups"
        lines.append(
            _bracketed("tests = analysis.compare_groups(", ["table", groups, *options], ")")
        )
        lines.append(f"nm.save_table(tests, {TESTS!r}, overwrite=True)")
    return lines


def _normalizer(by: Shown | None) -> str:
    return "None" if by is None else next(_window_spellings(by))[0]


def _aligned(own: analysis.Alignment) -> list[object]:
    return [(), (), own.matrix, str(own.path), *[own.number] * bool(own.number)]


def _figure_lines(given: Outputs, ions: list[Ion], colors: Callable[[str], Any]) -> list[str]:
    figure = given.figure(colors)
    arguments, parameters = figure.arguments(), inspect.signature(save_figure).parameters
    shown, by, outlined = (arguments.pop(name) for name in ("windows", "normalize", "rois"))
    is_listed = None not in shown and _are_same(shown, ions)
    items = ["image", "ions" if is_listed else _ions(given.image, shown), repr(FIGURE)]
    if len(set(by)) > 1:
        items.append(_bracketed("normalize=[", map(_normalizer, by), "]"))
    elif by[0] is not None:
        items.append(f"normalize={_normalizer(by[0])}")
    if outlined:
        some = _bracketed("{", (f"{name!r}: rois[{name!r}]" for name in outlined), "}")
        items.append(f"rois={'rois' if len(outlined) == len(given.document.areas) else some}")
    if maps := arguments.pop("maps"):
        each = (
            _bracketed(f"{title!r}: {{", (f"{name!r}: rois[{name!r}]" for name in own), "}")
            for title, own in maps.items()
        )
        items.append(_bracketed("maps={", each, "}"))
    if pictures := arguments.pop("picture"):
        each = (
            _bracketed(f"{name!r}: analysis.Alignment(", map(repr, _aligned(own)), ")")
            for name, own in pictures.items()
        )
        items.append(_bracketed("picture={", each, "}"))
    items += ["groups=groups"] * bool(arguments.pop("groups"))
    if figure.plots:
        (test := given.test(ions)).check()
        tests = "tests" if test.against else f"tests[tests['roi'] == {test.roi!r}]"
        items += ["table=table", f"tests={tests}", f"plots={figure.plots!r}"]
    usual = {"limits": None, "gamma": 1, "colors": not arguments["overlay"] and "viridis"}
    for name, value in arguments.items():
        if not isinstance(value, list):
            items += [f"{name}={value!r}"] * (value != parameters[name].default)
        elif any(item != usual.get(name) for item in value):
            items.append(_bracketed(f"{name}=[", map(repr, value), "]"))
    return [_bracketed("nm.save_figure(", [*items, "overwrite=True"], ")")]
