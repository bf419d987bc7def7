"""Simulated standards and tissue, whose true amounts are known."""

import numpy as np
import pandas as pd

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings

LEVELS = np.array([1, 2, 5, 10, 20, 50, 100.0])
TRUTH = {"cortex": 3.0, "stroma": 15.0, "tumour": 60.0}
NAMES = ["drug", "d4", "lipid"]
AMOUNTS = {f"L{n + 1}": level for n, level in enumerate(LEVELS.tolist())}


def spot_table(rng, known, scatter, loss=0.0):
    """Return a table of spots and their amounts. At 100, saturation takes the share `loss`."""
    sd = np.sqrt(scatter[0] ** 2 + scatter[1] ** 2 * known + (scatter[2] * known) ** 2)
    seen = (known + sd * rng.normal(size=len(known))) / (1 + known / 100 * loss / (1 - loss))
    names = [f"S{n}" for n in range(len(known))]
    table = pd.DataFrame({"roi": names, "mean": 40 + 250 * seen})
    return table, dict(zip(names, known.tolist(), strict=True))


def boxes():
    """Return the first and last pixel of each standard, and of each region of the tissue."""
    found = {name: ((1, 1 + 10 * n), (8, 8 + 10 * n)) for n, name in enumerate(AMOUNTS)}
    return found | {name: ((12, 4 + 21 * n), (27, 23 + 21 * n)) for n, name in enumerate(TRUTH)}


def rois():
    return {name: nm.Roi.rectangle(*box) for name, box in boxes().items()}


def shapes():
    for name, ((top, left), (bottom, right)) in boxes().items():
        corners = [(top, left), (top, right), (bottom, right), (bottom, left)]
        yield analysis.Shape(name, "#ffaa00", "rectangle", np.array(corners))


def write_files(folder):
    """Write what the guide's examples read."""
    nm.write(slide(), folder / "dosed.mspix")
    analysis.write_geojson(list(shapes()), folder / "dosed.geojson")
    rows = "".join(f"{name},{x}\n" for name, x in AMOUNTS.items())
    (folder / "amounts.csv").write_text(f"ROI,amount (ng/g)\n{rows}")


def slide(seed=0, scatter=0.04, size=(50, 50)):
    """Return counts, where the tissue suppresses the drug and its internal standard alike.

    Each region also has `scatter` in its ratio, as from an uneven spray.
    """
    rng = np.random.default_rng(seed)
    amount, response = np.zeros((30, 70)), rng.lognormal(0, 0.2, (30, 70))
    for name, ((top, left), (bottom, right)) in boxes().items():
        own = slice(top, bottom + 1), slice(left, right + 1)
        amount[own] = (AMOUNTS | TRUTH)[name] * (1 + scatter * rng.normal())
        response[own] *= rng.uniform(0.2, 0.6) if name in TRUTH else 1
    means = np.dstack([(0.2 + amount) * 30 * response, 400 * response, 90 + 0 * amount])
    cube = rng.poisson(means).astype(np.uint32)
    return nm.MassImage.from_array(cube, [300, 304, 760], names=NAMES, pixel_size_um=size)


def covered(seed, is_ratio=True):
    """Return whether each tissue region's 95% interval holds its true amount."""
    table = analysis.roi_table(slide(seed), rois(), ["drug / d4" if is_ratio else "drug"])
    with recorded_warnings():
        found = analysis.fit_standards(table, AMOUNTS).quantify(table).iloc[len(AMOUNTS) :]
    truth = list(TRUTH.values())
    return ((found["ci_low"] < truth) & (found["ci_high"] > truth)).tolist()
