"""Images to hand to other programs, each with its spectra worked out in plain numpy."""

from dataclasses import dataclass

import numpy as np
import pytest
from psims.controlled_vocabulary import controlled_vocabulary
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm

SHAPE, PIXEL_SIZE_UM = (12, 17), (20, 10)


@dataclass(frozen=True)
class Case:
    """`spectra` has the m/z and the values of each sampled pixel, by its (x, y) from 1."""

    image: nm.MassImage
    spectra: dict

    def assert_read(self, found, mz_error=0, error=0):
        """Compare a peer's spectra with these. Points of no intensity make no difference."""
        assert found.keys() == self.spectra.keys()
        for place, (mz, values) in self.spectra.items():
            their_mz, theirs = (np.asarray(array) for array in found[place])
            np.testing.assert_allclose(their_mz[theirs != 0], mz, rtol=mz_error)
            np.testing.assert_allclose(theirs[theirs != 0], values, rtol=error)


def on_one_axis(dtype, largest, **metadata):
    random = np.random.default_rng(0)
    mz = np.sort(random.uniform(10, 1000, 300))
    cube = random.uniform(1, largest, (*SHAPE, 300)) * (random.random((*SHAPE, 300)) < 0.1)
    sampled = random.random(SHAPE) < 0.8
    sampled[0, 0] = sampled[-1, -1] = True
    cube[0, 0] = cube[5] = cube[~sampled] = cube[..., ::7] = 0
    cube = cube.astype(dtype)
    image = nm.MassImage.from_array(
        cube, mz, pixel_size_um=PIXEL_SIZE_UM, sampled=sampled, metadata=metadata
    )
    places = zip(*np.nonzero(sampled), strict=True)
    return Case(
        image, {(x + 1, y + 1): (mz[cube[y, x] > 0], cube[y, x][cube[y, x] > 0]) for y, x in places}
    )


def with_own_mz(folder):
    random, spectra = np.random.default_rng(0), {}
    ions = np.sort(random.uniform(150, 1000, 100))
    with ImzMLWriter(str(folder / "in.imzML"), mode="processed", spec_type="centroid") as writer:
        for y, x in np.ndindex(SHAPE):
            mz = np.sort((ions * random.normal(1, 1e-6, 100))[random.random(100) < 0.5])
            spectra[x + 1, y + 1] = mz, random.lognormal(8, 2, len(mz)).astype("f4")
            writer.addSpectrum(*spectra[x + 1, y + 1], (x + 1, y + 1))
    sizes = "".join(
        f'<cvParam accession="IMS:100004{n}" name="size" value="{size}"/>'
        for n, size in zip((7, 6), PIXEL_SIZE_UM, strict=True)
    )
    xml = folder / "in.imzML"
    xml.write_text(xml.read_text().replace("</scanSettings>", sizes + "</scanSettings>"))
    with pytest.MonkeyPatch.context() as patch:  # as in a file of real size
        patch.setattr("napari_mspix.formats.shared.spectra.builder.MAX_EXACT", 100)
        return Case(nm.open(xml), spectra)


CASES = {
    "counts": lambda _: on_one_axis("u2", 60_000, polarity="negative"),
    "large counts": lambda _: on_one_axis("u4", 2**32 - 1),
    "fragments": lambda _: on_one_axis("f4", 1e6, ms_level=2, precursor=609.28, note="<µ & é>"),
    "centroids": with_own_mz,
}


@pytest.fixture(params=CASES)
def case(request, tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(tmp_path / "cache"))
    made = CASES[request.param](tmp_path)
    with made.image:
        yield made


@pytest.fixture(params=["processed", "continuous"])
def imzml(request, case, tmp_path):
    if request.param == "continuous" and case.image.source.info.own_mz:
        pytest.skip("one axis cannot hold each point's own m/z")
    return nm.write(case.image, tmp_path / "out.imzML", mode=request.param)


@pytest.fixture(scope="session")
def vocabulary():
    """psims's bundled vocabulary. Without this, pyteomics tries to download one."""
    controlled_vocabulary.obo_cache.use_remote = False
    return controlled_vocabulary.load_psims()
