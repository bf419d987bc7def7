"""Which program wrote a TIFF, and so what its pages are. Most TIFFs are no mass images."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias
from xml.etree.ElementTree import Element

from napari_mspix.chemistry.formulas import as_isotope
from napari_mspix.formats.channel_tiff import panels
from napari_mspix.formats.mzml.markup import number_in, parse_tree
from napari_mspix.formats.shared.text import finite_number, parse_json
from napari_mspix.model.errors import EntryError, MassImageError, warn

Kind: TypeAlias = Literal["mibitiff", "ome-tiff", "steinbock"]

_ISOTOPE = re.compile(r"([A-Za-z]+)\(?(\d{1,3})\)?(?:Di|Dd)?|(\d{1,3})([A-Za-z]+)")
#: How an ion without a name is labelled in our own stacks. Anything after this changes its values.
_OUR_MZ = re.compile(r"m/z (\d+(?:\.\d+)?)(?: ± [\d.e+-]+(?: ppm)?| peak)?")
#: Our writer's tiles, and how zlib starts a stream at our writer's level.
_OUR_TILE, _OUR_START = 256, b"\x78\x5e"
_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "mm": 1e3}


class Channels(NamedTuple):
    """The `pages` that are channels, their names, and their m/z if all have one."""

    pages: Sequence[int]
    names: Sequence[str]
    mz: Sequence[float] | None
    pixel_size_um: tuple[float, float] | None
    metadata: dict[str, Any]


def kind_of(path: Path, file: Any) -> Kind | None:
    """Judge by the first page."""
    page = file.pages.first
    if page.software.startswith("IonpathMIBI"):
        return "mibitiff"
    if page.samplesperpixel != 1 or page.dtype is None:
        return None
    if page.is_ome:
        channels = _described(path, file).findall("Image/Pixels/Channel")
        is_named, is_float = any(c.get("Name") for c in channels), page.dtype.kind == "f"
        is_steinbocks = page.software == "xtiff" and is_float and is_named
        # One plane of whole numbers without a name is as likely a mask.
        is_ours = (is_named or is_float or len(channels) > 1) and _has_our_layout(file)
        return "ome-tiff" if _ome_isotopes(channels) or is_steinbocks or is_ours else None
    if path.stem.lower().endswith(".ome") and not page.description:
        raise MassImageError(f"{path}: its OME description is missing; is it cut short?")
    is_stack = page.is_imagej and page.dtype.kind == "f" and "channels=" in page.description
    if path.parent.name.lower() != "img":  # masks and probabilities lie beside that folder
        return "steinbock" if is_stack and panels.find(path.parent) else None
    return "steinbock" if is_stack or panels.find(path.parent.parent) else None


def read_channels(path: Path, file: Any, kind: Kind) -> Channels:
    file.filehandle.seek(file.pages.next_page_offset)  # the last page points to no other
    if file.filehandle.read(size := file.tiff.offsetsize) != bytes(size):
        raise MassImageError(f"{path}: its list of pages breaks off; is it cut short?")
    return {"mibitiff": _mibi, "ome-tiff": _ome, "steinbock": _steinbock}[kind](path, file)


def _mibi(path: Path, file: Any) -> Channels:
    described = [parse_json(page.description.encode(), path) for page in file.pages]
    pages = [n for n, own in enumerate(described) if own.get("image.type") == "SIMS"]
    masses = [finite_number(described[n].get("channel.mass")) or 0 for n in pages]
    if not (pages and all(masses)):
        raise MassImageError(f"{path}: it has no page of SIMS counts, or one without a mass.")
    targets = [str(described[n].get("channel.target") or "") for n in pages]
    run, page = described[pages[0]], file.pages[pages[0]]
    metadata = {key: value for key, value in run.items() if key.startswith("mibi.") and value}
    across, down = page.resolution if page.resolutionunit == 3 else (0, 0)  # 3 is centimetres
    size = _size(1e4 / down, 1e4 / across) if across and down else None
    names = _names(targets, [f"{mass:g}" for mass in masses])
    return Channels(pages, names, masses, size, metadata | {"analyzer": "tof"})


def _steinbock(path: Path, file: Any) -> Channels:
    if (panel := panels.beside(path)) is None:
        raise MassImageError(
            f"{path}: its channels have no names, and there is no steinbock panel.csv in its "
            "folder or the one above; put it there."
        )
    rows, count = panels.read_panel(panel), len(file.pages)
    if count < (file.imagej_metadata or {}).get("images", 0):  # as ImageJ does beyond 4 GB
        raise MassImageError(f"{path}: it lists only {count:,} of its pages; export OME-TIFF.")
    if len(rows) != count:
        raise MassImageError(
            f"{path}: it has {count:,} pages, but {panel} keeps {len(rows):,} channels; use the "
            "panel that the images were made with."
        )
    tags, targets = zip(*rows, strict=True)
    return Channels(range(count), _names(targets, tags), _masses(tags), None, {})


def _ome(path: Path, file: Any) -> Channels:
    root = _described(path, file)
    images, channels = root.findall("Image/Pixels"), root.findall("Image/Pixels/Channel")
    if len(images) != 1 or {images[0].get("SizeZ"), images[0].get("SizeT")} != {"1"}:
        raise MassImageError(f"{path}: it holds several images, depths or times; save each alone.")
    pixels, page = images[0], file.pages.first
    if [pixels.get("SizeY"), pixels.get("SizeX")] != list(map(str, page.shape)):
        raise EntryError("its pages are not of the size that it describes")
    if len(channels) != len(file.pages):
        raise MassImageError(
            f"{path}: it describes {len(channels):,} channels but has {len(file.pages):,} pages; "
            "it is cut short, or its channels lie in several files."
        )
    if any(part.get("IFD", "0") != part.get("FirstC", "0") for part in pixels.iter("TiffData")):
        raise MassImageError(f"{path}: its pages are not in the order of its channels.")
    targets = [channel.get("Name", "") for channel in channels]
    if not (tags := _ome_isotopes(channels)) and page.software == "xtiff":
        tags = _tags_in_panel(path, targets)
    names = _names(targets, tags or [f"channel {n + 1}" for n in range(len(channels))])
    ours = [float(found[1]) for found in map(_OUR_MZ.fullmatch, targets) if found]
    mz = _masses(tags) if tags else ours if len(ours) == len(targets) else None
    sides = (
        number_in(pixels.get(key, "")) * _MICROMETRES.get(pixels.get(f"{key}Unit", "µm"), 0)
        for key in ("PhysicalSizeY", "PhysicalSizeX")
    )
    return Channels(range(len(names)), names, mz, _size(*sides) or _shot_spacing(path, root), {})


def _described(path: Path, file: Any) -> Element:
    return parse_tree(file.pages.first.description, path, "its description")


def _has_our_layout(file: Any) -> bool:
    """Our stacks carry no mark of ours, so they are known by how they are stored."""
    page = file.pages.first
    if not (page.software == "tifffile.py" and page.tile == (_OUR_TILE, _OUR_TILE)):
        return False
    file.filehandle.seek(page.dataoffsets[0])
    return bool(page.compression == 8 and file.filehandle.read(2) == _OUR_START)


def _ome_isotopes(channels: list[Element]) -> list[str] | None:
    """Return each channel's isotope, from its Fluor or from a name such as CD3(Er170Di)."""
    names = [channel.get("Name", "") for channel in channels]
    for tags in (
        [channel.get("Fluor", "") for channel in channels],
        [name.removesuffix(")").rpartition("(")[2] for name in names],
    ):
        if _masses(tags):
            return tags
    return None


def _tags_in_panel(path: Path, targets: list[str]) -> list[str] | None:
    """steinbock's export has the names of its panel, which has their isotopes."""
    try:
        rows = panels.read_panel(panel) if (panel := panels.beside(path)) else []
    except MassImageError as error:
        warn(path, f"its channels have no m/z, because of {error}")
        return None
    tags = [tag for tag, _ in rows]
    return tags if [name or tag for tag, name in rows] == targets and _masses(tags) else None


def _masses(tags: Sequence[str]) -> list[float] | None:
    """Return the masses of tags that are mostly isotopes. Cy5 is none, and ArAr80 is allowed."""
    found = [_ISOTOPE.fullmatch(tag.strip()) for tag in tags]
    pairs = [(own[1] or own[4], own[2] or own[3]) for own in found if own]
    n_natural = sum(as_isotope(symbol + mass) != symbol + mass for symbol, mass in pairs)
    is_sound = len(pairs) == len(tags) and 2 * n_natural > len(tags)
    return [float(mass) for _, mass in pairs] if is_sound else None


def _names(targets: Sequence[str], tags: Sequence[str]) -> list[str]:
    """A channel is named as in an ``.mcd``: by its marker, its tag, or both if markers repeat."""
    uses = Counter(targets := [target.strip() for target in targets])
    pairs = zip(targets, tags, strict=True)
    return [f"{own} ({tag})" if own and uses[own] > 1 else own or tag for own, tag in pairs]


def _shot_spacing(path: Path, root: Element) -> tuple[float, float] | None:
    """Return the pixel size in the description of the ``.mcd``, which lists all acquisitions."""
    notes = {e.findtext("Key"): e.findtext("Value", "") for e in root.iter("OriginalMetadata")}
    with contextlib.suppress(MassImageError):
        listed = parse_tree(notes.get("MCD-XML", ""), path, "its .mcd").findall("Acquisition")
        own = re.search(r"_a(\d+)_ac\b", root.findall("Image")[0].get("Name", ""))
        sizes = {
            _size(*(number_in(e.findtext(f"AblationDistanceBetweenShots{s}", "")) for s in "YX"))
            for e in listed
            if own is None or e.findtext("ID") == own[1]
        }
        return sizes.pop() if len(sizes) == 1 else None
    return None


def _size(height: float, width: float) -> tuple[float, float] | None:
    return (height, width) if 0 < height < 1e6 and 0 < width < 1e6 else None
