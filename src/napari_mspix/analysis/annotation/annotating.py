"""Scoring each formula and adduct against decoys."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from napari_mspix.analysis.annotation import kernels, scoring
from napari_mspix.analysis.annotation.databases import Database, Formulas, as_database
from napari_mspix.analysis.annotation.doubts import doubts_about
from napari_mspix.analysis.annotation.hits import USUAL_FDR, WORST_FDR, Annotation, Hit
from napari_mspix.chemistry.formulas import ion_atoms, plain_ion
from napari_mspix.chemistry.isotopes import (
    N_PEAKS,
    WIDENING,
    Analyzer,
    Resolution,
    element_lines,
    fine_structure,
)
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.shared.reading import PathLike
from napari_mspix.model.arguments import Length, Seed, checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress, report, stage

ADDUCTS = {"positive": ("[M+H]+", "[M+Na]+", "[M+K]+"), "negative": ("[M-H]-", "[M+Cl]-")}
USUAL = Resolution("orbitrap", 140_000)
N_DECOYS = 20
_WEAK = 0.3
#: In a database up to this size, ions that score 0 are ranked too.
_SMALL_DATABASE = 1000
#: A molecule with atoms to lose, by which to read an adduct.
_ANY_MOLECULE = "C99H99N9O99P9S9"


class _UsualPower(int):
    """A default, told by its type from a value that was given, before which the file's goes."""


class _UsualAnalyzer(str):
    pass


_POWER, _ANALYZER = _UsualPower(USUAL.power), cast(Analyzer, _UsualAnalyzer(USUAL.analyzer))


@checked_as(formulas=PathLike | Iterable[Any] | None, adducts=Sequence[str] | str | None)
def annotate(
    image: MassImage,
    formulas: Formulas | None = None,
    adducts: Sequence[str] | None = None,
    ppm: Length = 3,
    resolving_power: Length = _POWER,
    analyzer: Analyzer = _ANALYZER,
    seed: Seed = 0,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Score each formula and adduct as METASPACE's version 3 does, against 20 decoys.

    A hit is a formula, not a molecule. There is a warning if the image's mass error or resolution
    makes the result meaningless, or if no ion passes an FDR of 10%.

    Parameters
    ----------
    formulas
        Neutral formulas or lipids' names, as a list, a dict by name, a mass list's targets or the
        path of a table. By default, lipids made by rule. A charged formula is neutralised with
        protons.
    adducts
        Such as ``["[M+H]+"]``; by default those usual for the image's polarity.
    ppm
        The half-width of each isotope peak's window.
    resolving_power, analyzer
        At m/z 200; and ``"orbitrap"``, ``"fticr"`` or ``"tof"``. Unless they are given, what the
        file states goes before these defaults.

    Returns
    -------
    DataFrame
        A row for each ion that scores above 0, best first: ``formula``, ``adduct``, ``mz``,
        ``names``, ``spectral``, ``spatial``, ``chaos``, ``msm`` and ``fdr``. Its ``attrs`` have the
        settings, the warnings as ``notes``, ``rivals``, and ``references`` for `correct_drift`.

    Examples
    --------
    >>> hits = annotate(image).query("fdr <= 0.1")  # doctest: +SKIP
    """
    given = (
        None if isinstance(analyzer, _UsualAnalyzer) else analyzer,
        None if isinstance(resolving_power, _UsualPower) else resolving_power,
    )
    wanted = [adducts] if isinstance(adducts, str) else adducts
    found = find_hits(image, formulas, wanted, ppm, resolution_of(image, *given), seed, progress)
    for note in found.notes:
        warn(image.path, note[0].lower() + note[1:])
    table, likely = found.table(found.hits), found.passing(WORST_FDR)
    rivals = zip(likely, found.rivals(likely), strict=True)
    table.attrs = {
        **{name: getattr(found, name) for name in ("ppm", "analyzer", "resolving_power")},
        **{name: list(getattr(found, name)) for name in ("adducts", "notes", "references")},
        "rivals": {f"{hit.formula} {hit.adduct}": "; ".join(own) for hit, own in rivals if own},
    }
    return table


def resolution_of(image: MassImage, analyzer: Analyzer | None, power: float | None) -> Resolution:
    """Return what was given, or else what the file states, or else the usual."""
    if analyzer is not None and analyzer not in WIDENING:
        raise MassImageError(f'analyzer must be "orbitrap", "fticr" or "tof", not {analyzer!r}.')
    stated = str(image.source.info.facts.analyzer)
    analyzer = analyzer or (cast(Analyzer, stated) if stated in WIDENING else USUAL.analyzer)
    if not power and (power := image.source.info.facts.resolving_power or 0):
        power *= 2 if analyzer == "fticr" else 1  # their makers state it at m/z 400
    return Resolution(analyzer, float(power or USUAL.power))


def find_hits(
    image: MassImage,
    formulas: Formulas | None,
    adducts: Sequence[str] | None,
    ppm: float,
    resolution: Resolution,
    seed: int,
    progress: Progress | None,
) -> Annotation:
    """Do `annotate`, and return all that is known of each hit."""
    if image.axis.kind != "mz" or image.axis.names is not None:
        what = "named channels" if image.axis.kind == "mz" else f"a {image.axis.label} axis"
        raise MassImageError(f"{image.path}: it has {what}; formulas need a calibrated m/z axis.")
    if ppm >= 1e4:
        raise MassImageError(f"ppm must be below 10,000, not {ppm:g}.")
    scoring.check_size(image.source)
    charges, notes = _adducts(image, adducts)
    database = as_database(formulas, [z for name, z in charges.items() if name.startswith("[M]")])
    peaks = _patterns(database, charges, resolution, seed, stage(progress, 0, 0.3))
    found = scoring.score_ions(
        image.source, peaks.reshape(-1, 2, N_PEAKS), ppm, stage(progress, 0.3, 0.95)
    ).reshape(*peaks.shape[:2], -1)
    msm, hits = found[..., : kernels.SUMS].prod(axis=2), []
    decoys = dict(zip(dict.fromkeys(charges.values()), _decoy_scores(msm, charges), strict=True))
    for column, (adduct, charge) in enumerate(charges.items()):
        is_small = len(database) <= _SMALL_DATABASE
        rates = scoring.false_discovery_rates(msm[:, column], decoys[charge], N_DECOYS, is_small)
        for row, (formula, names) in enumerate(database.items()):
            if msm[row, column] > 0:
                scores, sums = np.split(found[row, column], [kernels.SUMS])
                own = np.vstack([peaks[row, column], sums]).T[peaks[row, column, 1] > 0].tolist()
                figures = *scores.tolist(), float(msm[row, column]), float(rates[row])
                hits.append(Hit(formula, adduct, names, tuple(map(tuple, own)), *figures))
    hits.sort(key=lambda hit: (hit.fdr, -hit.msm))
    ions = peaks[:, : len(charges), 0, 0].ravel()
    doubts = doubts_about(image, np.append(ions[ions > 0], 1e9), ppm, stage(progress, 0.95, 1))
    notes += doubts.notes + _why_few(image, hits, ions, ppm)
    settings = float(ppm), resolution.analyzer, resolution.power, tuple(charges), len(database)
    report(progress, 1)
    return Annotation(tuple(hits), *settings, tuple(notes), doubts.references, doubts.reach_ppm)


def _adducts(image: MassImage, given: Sequence[str] | None) -> tuple[dict[str, int], list[str]]:
    """Return each adduct's charge, and any doubt about them."""
    polarity, notes = str(image.source.info.facts.polarity), []
    if given is None and polarity not in ADDUCTS:
        notes.append("The file does not state its polarity, so positive adducts were taken.")
    texts = ADDUCTS.get(polarity, ADDUCTS["positive"]) if given is None else given
    written = [_with_charge(text, polarity) for text in texts if text.strip()]
    charges = {adduct: ion_atoms(_ANY_MOLECULE, adduct)[1] for adduct in written}
    signs = {"positive" if charge > 0 else "negative" for charge in charges.values()}
    if len(signs) != 1:
        raise MassImageError("Give one or more adducts, all of one polarity, such as [M+H]+.")
    if polarity in ADDUCTS and polarity not in signs:
        notes.append(f"Its ions are {polarity}, but the adducts are not.")
    return charges, notes


def _with_charge(adduct: str, polarity: str) -> str:
    """Return an adduct in full. One such as -CH3, which implies no charge, gets the image's."""
    with contextlib.suppress(MassImageError):
        return plain_ion("C", adduct)[1]
    with contextlib.suppress(MassImageError, KeyError):
        return plain_ion("C", adduct + ADDUCTS[polarity][0][-1])[1]
    return plain_ion("C", adduct)[1]


def _patterns(
    database: Database, charges: dict[str, int], resolution: Resolution, seed: int, tell: Progress
) -> Array:
    """Return (formulas, ions, 2, peaks): each adduct's ion, and then each charge's decoys."""
    random, elements = np.random.default_rng(seed), _decoy_elements(charges)
    distinct = list(dict.fromkeys(charges.values()))
    peaks = np.zeros((len(database), len(charges) + N_DECOYS * len(distinct), 2, N_PEAKS))
    for done, (formula, out) in enumerate(zip(database, peaks, strict=True)):
        report(tell, done, len(database))
        for column, (adduct, charge) in enumerate(charges.items()):
            with contextlib.suppress(MassImageError):  # it has no such atom to lose
                resolution.peaks(fine_structure(ion_atoms(formula, adduct)[0]), charge, out[column])
        neutral = fine_structure(ion_atoms(formula, "[M]+")[0])
        drawn = [elements[k] for k in random.choice(len(elements), N_DECOYS, replace=False)]
        decoys = ((neutral.plus(element_lines(e, 1)), z) for z in distinct for e in drawn)
        for column, decoy in enumerate(decoys, len(charges)):
            resolution.peaks(*decoy, out[column])
    return peaks


def _decoy_elements(adducts: Iterable[str]) -> list[str]:
    """Return the elements that no molecule is likely to be ionised with."""
    import molmass

    symbols = [molmass.ELEMENTS[number].symbol for number in (*range(2, 84), 90, 92)]
    used = {adduct.partition("]")[0].removeprefix("[M+") for adduct in adducts}
    return [symbol for symbol in symbols if symbol not in {"Na", "K", "Tc", "Pm", *used}]


def _decoy_scores(msm: Array, charges: dict[str, int]) -> list[Array]:
    firsts = range(len(charges), msm.shape[1], N_DECOYS)
    return [msm[:, first : first + N_DECOYS].ravel() for first in firsts]


def _why_few(image: MassImage, hits: list[Hit], ions: Array, ppm: float) -> list[str]:
    low, high = image.mz[[0, -1]]
    if best := max((hit.msm for hit in hits if hit.fdr <= USUAL_FDR), default=0):
        return [f"The best hit has an MSM of only {best:.2f}, as noise can give."] * (best < _WEAK)
    if hits:
        return [f"No ion passes an FDR of {USUAL_FDR:.0%}: decoys score as well as the formulas."]
    if not ((ions >= low) & (ions <= high)).any():
        return [f"There are no hits: no ion to look for lies between m/z {low:.6g} and {high:.6g}."]
    return [
        f"There are no hits: no formula has both a first peak and an isotope peak within ± {ppm:g} "
        "ppm, in the same pixels."
    ]
