"""What was done, as paragraphs for the methods section of a paper, in Markdown."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from importlib.metadata import version

from napari_mspix.analysis.annotation.annotating import N_DECOYS
from napari_mspix.analysis.cells.spillover import CITATION
from napari_mspix.analysis.cells.tables import describe_correction
from napari_mspix.analysis.decomposition.classifying import CUT_FIRST
from napari_mspix.engine.image import MassImage, origin_of
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.exports.description import counted
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import Combination, is_ratio, line_of
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.model.mz.mobility import SAME_ION
from napari_mspix.model.mz.window import Window, mobility_range
from napari_mspix.processing.calibration import Calibrate
from napari_mspix.processing.stacks import plane_numbers
from napari_mspix.session import depth, listing
from napari_mspix.session.analyses import describe_accuracy
from napari_mspix.session.cells import describe_cells
from napari_mspix.session.figures import DocumentFigure
from napari_mspix.session.group_tests import GroupTest
from napari_mspix.session.outputs import Outputs
from napari_mspix.work.cutting import describe_cuts
from napari_mspix.work.document import Document, Drawing, FitRecord, Painting
from napari_mspix.work.recipes import step_of, without

_MCINNES = (
    "McInnes L, Healy J, Melville J (2018). UMAP: Uniform Manifold Approximation and Projection "
    "for dimension reduction. arXiv:1802.03426."
)
_SMYTH = (
    "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential "
    "expression in microarray experiments. Statistical Applications in Genetics and Molecular "
    "Biology 3, article 3."
)
_BENJAMINI = (
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289–300."
)
_PALMER = (
    "Palmer A, Phapale P, Chernyavsky I, et al. (2017). FDR-controlled metabolite annotation for "
    "high-resolution imaging mass spectrometry. Nature Methods 14, 57–60."
)
_BEMIS = (
    "Bemis KD, Harry A, Eberlin LS, et al. (2016). Probabilistic segmentation of mass spectrometry "
    "(MS) images helps select important ions and characterize confidence in the resulting "
    "segments. Molecular & Cellular Proteomics 15, 1761–1772."
)
_SCIKIT_LEARN = (
    "Pedregosa F, Varoquaux G, Gramfort A, et al. (2011). Scikit-learn: machine learning in "
    "Python. Journal of Machine Learning Research 12, 2825–2830."
)
_SCALINGS = {
    "sqrt": "as square roots",
    "standard": "scaled to unit variance",
    "poisson": "each divided by the root of its mean",
    "arcsinh": "as their arcsinh",
}
_ANALYZERS = {"orbitrap": "Orbitrap", "fticr": "FT-ICR", "tof": "time-of-flight"}
_NORMALIZERS = {
    "tic": "total ion current",
    "rms": "root mean square intensity",
    "max": "highest intensity",
    "median": "median intensity",
}
_FITS = {
    "kmeans": "divided into {} segments by k-means",
    "ssc": "divided into {} segments by spatial shrunken centroids",
    "pca": "reduced to {} principal components",
    "nmf": "reduced to {} components by non-negative matrix factorisation",
    "lda": "divided into {} classes by a shrinkage linear discriminant of labelled regions",
    "umap": "coloured by UMAP in {} dimensions",
}
_MOST_NAMES = 12

#: A sentence, or that with what it cites.
Sentence = str | tuple[str, Sequence[str]]

_ALIGNED = {
    "tissue": "found from the tissue's outline and then by mutual information",
    "instrument": "from the instrument's stage coordinates",
    "hand": "adjusted by the analyst",
}


def methods_text(given: Outputs) -> str:
    """Return the text, with numbered references. It states only what the files and the work do."""
    with recorded_warnings():  # the table gives them
        ions, figure = given.ions(), given.figure(str)
    document, image, cited = given.document, given.image, list[str]()

    def written(sentence: Sentence) -> str:
        text, citations = (sentence, ()) if isinstance(sentence, str) else sentence
        cited.extend(citation for citation in citations if citation not in cited)
        numbers = ", ".join(str(cited.index(citation) + 1) for citation in citations)
        return _as_text(text).removesuffix(".") + f" [{numbers}]" * bool(numbers) + "."

    paragraphs = {
        "Data": _data(given.sources.unbinned(document)),
        "Processing": _processing(image),
        "Ions": _ions(document, ions, " Da" * (image.axis.kind == "mz")),
        "Regions": _regions(document, image),
        "Amounts": given.amounts.sentences(),
        "Statistics": _statistics(given, ions),
        "Figure": _figure(figure),
    }
    lines = ["# Methods"]
    for title, sentences in paragraphs.items():
        if text := " ".join(map(written, sentences)):
            lines.append(f"**{title}.** {text}")
    if cited:
        lines += ["## References", "\n".join(f"{n}. {text}" for n, text in enumerate(cited, 1))]
    return "\n\n".join(lines) + "\n"


def _as_text(text: str) -> str:
    """Keep names from becoming markup."""
    return re.sub(
        r"[\\`*<\[$~]|&(?=[\w#]+;)|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split())
    )


def _listed(names: Iterable[object]) -> str:
    *others, last = texts = list(map(str, names))
    if len(texts) > _MOST_NAMES:
        others, last = others[: _MOST_NAMES - 2], f"{len(texts) - _MOST_NAMES + 2:,} more"
    return f"{', '.join(others)} and {last}" if others else last


def _data(image: MassImage) -> Iterator[Sentence]:
    info, axis = image.source.info, image.axis
    facts, stated = info.facts, []
    if facts.instrument or facts.analyzer:
        kind = _ANALYZERS.get(facts.analyzer or "")
        stated.append(
            f"on the instrument {facts.instrument}" + f" ({kind})" * bool(kind)
            if facts.instrument
            else f"on an instrument of the {kind} type"
        )
    if facts.polarity:
        stated.append(f"in {facts.polarity} ion mode")
    if facts.precursor:
        stated.append(f"as fragment spectra of m/z {facts.precursor:.7g}")
    if facts.resolving_power:
        stated.append(f"at a resolving power of {facts.resolving_power:,.0f}")
    if stated:
        yield f"The data were acquired {', '.join(stated)}."
    sizes = [s.pixel_size_um for s in facts.sections] or [image.pixel_size_um]
    known = dict.fromkeys(f"{size[0]:g} × {size[1]:g} µm" for size in sizes if size)
    pixels = counted(image.source.count_sampled(), "measured pixel")
    pixels += f" of {_listed(known)}" if all(sizes) else ""
    span = f"{axis.label} {axis.values[0]:.6g} to {axis.values[-1]:.6g}"
    span = f"{counted(len(axis), 'named channel')}" if axis.names else f"a range of {span}"
    if info.is_study:
        yield f"The study has {counted(len(image.sections), 'section')}, with {pixels} and {span}."
    else:
        rows, columns = image.shape
        yield f"The image is a grid of {rows:,} × {columns:,}, with {pixels} and {span}."
    if (numbers := plane_numbers(image)) and not info.is_study and numbers != [1]:
        several = f"the sum of planes {numbers[0]} to {numbers[-1]}"
        yield f"It is {several if len(numbers) > 1 else f'plane {numbers[0]}'} of its file."
    yield from depth.describe_planes(image)
    if facts.laser_delay_s is not None:
        yield (
            f"Sweeps were placed by the laser's log, with a delay of {facts.laser_delay_s:.9g} s, "
            "and each pixel is the mean of its sweeps."
        )
    if facts.binning and not info.own_mz:  # otherwise bins only draw the spectra
        yield facts.binning
    yield f"The data were analysed with napari-mspix {version('napari-mspix')}."


def _processing(image: MassImage) -> Iterator[Sentence]:
    by_recipe: dict[Recipe, list[str]] = {}
    for section in image.source.info.facts.sections:
        if recipe := without(section.recipe, Crop):
            by_recipe.setdefault(recipe, []).append(section.name)
    for recipe, names in by_recipe.items():
        for step in recipe:
            text, is_all = str(step), len(names) == len(image.sections)
            yield (
                f"In {'every section' if is_all else _listed(names)}, {text[:1].lower()}{text[1:]}",
                step.citations,
            )
    yield from ((str(step), step.citations) for step in image.recipe)
    source = origin_of(image)[0].source
    members = source.members if isinstance(source, StudySource) else []
    for name, own in [(image.path.name, image), *((m.name, m.image) for m in members)]:
        if (fit := step_of(own.recipe, Calibrate)) and (misfit := fit.misfit(own, None)):
            yield f"In {name}, {misfit.partition(';')[0]}."


def _ions(document: Document, ions: list[Ion], unit: str) -> Iterator[Sentence]:
    settings, source = document.settings, listing.source_of(document)
    if (found := document.annotated) is not None and document.annotation is not None:
        yield (
            f"Ions were annotated against {counted(found.n_formulas, 'formula')} "
            f"({document.annotation.database}), as {_listed(found.adducts)}, within "
            f"± {found.ppm:g} ppm, by the spectral, spatial and chaos scores of their isotope "
            f"peaks ({_ANALYZERS[found.analyzer]} resolving power {found.resolving_power:,.0f} at "
            "m/z 200).",
            [_PALMER],
        )
        yield (
            f"At a false discovery rate of {100 * settings.fdr:g}%, estimated from {N_DECOYS} "
            f"decoy adducts, there were {len(found.passing(settings.fdr)):,} hits; these are "
            "formulas, and do not tell isomers apart."
        )
    is_picked = source == "peaks" and not all(isinstance(ion.window, str) for ion in ions)
    if is_picked or any(getattr(ion.window, "centroid", None) for ion in ions):
        rules = [f"a signal-to-noise ratio of at least {settings.snr:g}"]
        rules += [f"a signal in at least {settings.min_percent:g}% of the pixels"] * bool(
            settings.min_percent
        )
        without = ", and isotope peaks were left out" * settings.without_isotopes
        yield f"Peaks were picked in the spectrum of all pixels, with {_listed(rules)}{without}."
        if any(
            mobility_range(ion.window) and getattr(ion.window, "centroid", None) for ion in ions
        ):
            yield (
                "A peak was split by ion mobility (1/K0) wherever its mobilogram had maxima that "
                "rose above the valley between them by a quarter of their height and by four "
                "standard errors."
            )
    if not ions:
        return
    count, origin = counted(len(ions), "ion"), document.list_origin
    named = f" ({origin.path.name})" if origin and origin.path else ""
    yield {
        "peaks": f"The {counted(len(ions), 'strongest peak')} went into the table.",
        "list": f"The table has the {count} of a mass list{named}.",
        "hits": f"The table has the {count} that were annotated, one for each peak.",
    }.get(source, f"The table has {count}: {_listed(ion.name for ion in ions)}.")
    if document.names:
        yield f"The analyst chose the names {_listed(own[1] for own in document.names)}."
    widths: dict[str, list[str]] = {}
    for ion in ions:
        widths.setdefault(_width(ion, unit), []).append(ion.name)
    each = (
        f"{width} ({_listed(names) if len(names) <= 4 else counted(len(names), 'ion')})"
        for width, names in widths.items()
    )
    how = "; or ".join(widths if len(widths) == 1 else each)
    if len(widths) > _MOST_NAMES:
        how = "a window of its own, which the table states"
    yield f"An ion's intensity in a pixel is the sum of the points in {how}."
    if ranged := sum(mobility_range(ion.window) is not None for ion in ions):
        yield f"For {counted(ranged, 'ion')}, only the table's range of 1/K0 was summed."
    is_listed = source == "list" and any(isinstance(r.mobility, float) for r in document.mass_list)
    if ranged and is_listed:
        yield (
            f"A listed mobility was matched to the peak within {SAME_ION:.0%} of it; "
            "cross-sections in nitrogen were converted to 1/K0 by the Mason–Schamp equation, "
            "at 305 K."
        )
    if any(is_ratio(ion.window) for ion in ions):
        yield "A region's ratio is that of its two sums; a pixel without the divisor has no ratio."
    which = " ions without a standard curve in" * bool(document.standards.amounts)
    yield f"For{which} the table, {_normalisation(document.normalize)}."


def _width(ion: Ion, unit: str) -> str:
    if isinstance(window := ion.window, Combination):
        return f"the windows of {window}"
    if not isinstance(window, Window):
        return "its own channel"
    if window.centroid is not None:
        return "the extent of its peak"
    width = f"{window.half_width:.3g}{unit}" if window.ppm is None else f"{window.ppm:.3g} ppm"
    return f"a window of ± {width}"


def _normalisation(by: Normalize) -> str:
    if by is None:
        return "intensities were not normalised"
    what = f"intensity at m/z {by}" if isinstance(by, Window) else f"intensity of {by}"
    return f"each pixel was divided by its {_NORMALIZERS.get(str(by), what)}"


def _regions(document: Document, image: MassImage) -> Iterator[Sentence]:
    if finding := (document.tissue.finding if document.tissue else document.cut_by):
        how = (
            "an automatic threshold"
            if finding.threshold == 0.5
            else f"a threshold of {finding.threshold:g}"
        )
        changes = ["swapped with the background"] * finding.invert + ["edited"] * finding.is_edited
        after = f", and then {' and '.join(changes)} by the analyst" * bool(changes)
        yield f"The tissue was told from the background by the pixels' spectra, with {how}{after}."
    if document.cut_by:
        yield "Each piece of tissue was taken as a section."
    elif cuts := describe_cuts(image):
        yield cuts
    yield from (_fit(fit, document) for fit in document.fits)
    ways: dict[str, list[str]] = {}
    for picture in document.pictures.values():
        pairs = counted(len(picture.mass_points), "pair")
        how = _ALIGNED.get(str(picture.aligned_by), f"from {pairs} of landmarks")
        ways.setdefault(how, []).append(picture.section(image.sections))
    for how, names in ways.items():
        which = f" of {_listed(dict.fromkeys(names))}" * image.source.info.is_study
        subject = (
            f"Optical images{which} were" if len(names) > 1 else f"An optical image{which} was"
        )
        yield f"{subject} aligned by an affine transform, {how}."
    kinds: dict[str, list[str]] = {}
    for roi in document.areas:
        content = document.layer(roi.layer).content
        how = {Drawing: "outlines", Painting: "painted labels"}.get(type(content), "segments")
        kinds.setdefault(how, []).append(roi.name)
    for how, names in kinds.items():
        yield f"Regions of interest were defined by {how}: {_listed(names)}."


def _fit(fit: FitRecord, document: Document) -> Sentence:
    rows = fit.arrays.get("centers" if fit.has_segments else "weights")
    count = 3 if rows is None else len(rows.values)
    details = [f"on {counted(len(fit.windows), 'ion')}"]
    details += [f"summed over {1 << fit.level} × {1 << fit.level} pixels"] * bool(fit.level)
    details += [_normalisation(fit.normalize)] * (fit.normalize is not None)
    if fit.method == "ssc":
        details += [f"radius {fit.radius}", f"shrinkage {fit.shrinkage:g}"]
    elif fit.scaling:
        details += [_SCALINGS[fit.scaling]]
    details += [f"random seed {fit.seed}"]
    text = f"The pixels were {_FITS[fit.method].format(count)} ({'; '.join(details)})"
    if not document.has_spectra_of(fit):
        steps = " ".join(map(str, fit.recipe)).removesuffix(".")
        text += (
            f", after other processing than the above: {steps}"
            if steps
            else ", before any processing"
        )
    if fit.method == "lda":
        text += f". {describe_accuracy(fit)}"
        if any(CUT_FIRST in note for note in fit.run_info["notes"]):
            text += ". Background was painted with these classes too"
    return f"{text}.", [{"ssc": _BEMIS, "umap": _MCINNES}.get(fit.method, _SCIKIT_LEARN)]


def _test(test: GroupTest, sections: Collection[str]) -> Iterator[Sentence]:
    sheet, groups = test.sheet, test.groups
    samples = [(s, g) for s in sections for g in groups] if test.against else list(groups.items())
    members = {group: [s for s, own in samples if own == group] for group in groups.values()}
    subjects = {g: {sheet.subjects.get(s, s) for s in own} for g, own in members.items()}
    sizes = [
        f"{group} ({counted(len(own), 'section')}"
        + f" of {counted(len(subjects[group]), 'subject')}" * bool(sheet.subjects)
        + ")"
        for group, own in members.items()
    ]
    kind, unit = "region" if test.against else "group", "subject" if sheet.subjects else "section"
    compared = f"The {kind} {sizes[1]} was compared with {sizes[0]}"
    if len(sizes) > 2:
        compared = f"The groups {_listed(sizes)} were compared by a moderated F-test, and in pairs"
    if sorted(map(len, subjects.values()))[-2] < 2:
        yield f"{compared} by fold change only, since a test needs two {unit}s in each."
        return
    yield (
        f"{compared} by a two-sided moderated t-test on the log₂ of each section's mean, "
        f"with the {unit} as the unit.",
        [_SMYTH],
    )
    if test.scale:
        yield "Each section was first scaled by its median log ratio over the ions."
    if sum(map(len, subjects.values())) < len(samples):
        yield f"The log₂ values of one subject's sections in one {kind} were averaged."
    is_paired = sum(map(len, subjects.values())) > len(set().union(*subjects.values()))
    terms = [f"the {unit}, which makes it paired"] * is_paired
    if terms := ["the batch"] * (len({sheet.batches.get(s) for s, _ in samples}) > 1) + terms:
        yield f"The model had a term for {' and for '.join(terms)}."
    yield "A mean of zero counted as the detection limit: the table's weakest signal, in one pixel."
    each = "each region" + " and each comparison" * (len(sizes) > 2)
    yield (
        f"P values were adjusted by the Benjamini–Hochberg method, over the ions of {each}.",
        [_BENJAMINI],
    )


def _statistics(given: Outputs, ions: list[Ion]) -> Iterator[Sentence]:
    document, settings = given.document, given.document.settings
    place = "each section" if given.image.source.info.is_study else "the image"
    place = "the tissue in " * bool(document.tissue) + place
    place += " and of each region in it" * bool(document.areas)
    yield f"Each ion's mean was taken over the measured pixels of {place}."
    if settings.has_depth_profile and depth.has_planes(given.image):
        yield "For depth profiles, the same was done in each plane, without normalisation."
    if (test := given.test(ions)).is_possible:
        yield from _test(test, given.image.sections)
        if any(fit.line for fit in given.amounts.fits().values()):
            yield "An amount below the limit of detection was tested as that limit."
    if how := describe_cells(document, given.image):
        yield how
        if document.spillover:
            yield describe_correction(document.spillover), [CITATION]
    if ratio := given.isotopes(ions):
        yield str(ratio)
    names = {roi.key: roi.name for roi in document.areas}
    if settings.first in names and settings.second in names:
        yield (
            f"The regions {names[settings.first]} and {names[settings.second]} were compared by "
            "the log₂ fold change of each ion's mean and the area under the ROC curve of their "
            "pixels, without a test."
        )
    if settings.ranked_ion is not None:
        metric = "Pearson's correlation" if settings.metric == "pearson" else "cosine similarity"
        cells = f", in blocks of {1 << settings.level} × {1 << settings.level} pixels" * bool(
            settings.level
        )
        ranked = f"Up to {settings.n_ranked:,} of the strongest peaks"
        ranked = ranked if listing.source_of(document) == "peaks" else "The ions of the table"
        yield f"{ranked} were ranked by {metric} with the image of {settings.ranked_ion}{cells}."


def _figure(figure: DocumentFigure) -> Iterator[Sentence]:
    try:
        given = figure.arguments()
    except MassImageError:  # it is set to ions that there are none of
        return
    by_norm: dict[Normalize, list[str]] = {}
    for ion, by in zip(given["windows"], given["normalize"], strict=True):
        name = "the total ion current" if ion is None else ion.name
        by_norm.setdefault(None if ion and is_ratio(ion.window) else by, []).append(name)
    for by, names in by_norm.items():
        yield f"For the image{'s' * (len(names) > 1)} of {_listed(names)}, {_normalisation(by)}."
    if None in given["limits"]:
        end = f"percentile {given['percentile']:g} of the pixels with signal"
        yield f"Colour scales end at {end}{', unless they were fixed' * any(given['limits'])}."
    if given["smoothing"]:
        yield (
            f"The ion images were smoothed by a Gaussian with a standard deviation of "
            f"{given['smoothing']:g} pixels, for display only; no table or test used that."
        )
    if any(ion and line_of(ion.window) for ion in given["windows"]):
        yield "Grey hatching marks amounts below the LOQ, and red those above the highest standard."
    if given["fade"]:
        yield (
            "In the image of a ratio, colour gives the ratio and brightness its divisor, up to the "
            "value above which half of the divisor's sum lies; pixels with under a quarter of "
            "that did not set the colour scale."
        )
    if "dots" in figure.plots:
        yield "In the dot plots, a dot is one subject's mean, and a bar is its group's."
    if powers := sorted(set(given["gamma"]) - {1}):
        yield f"The colour bars have a gamma of {_listed(f'{power:.2g}' for power in powers)}."
