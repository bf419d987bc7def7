"""QuPath's cells against exact polygon clipping."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis


def test_cells_smaller_than_pixels_are_weighed_by_area_and_keep_to_their_section(tmp_path):
    random = np.random.default_rng(0)
    cube = random.uniform(50, 100, (12, 12, 1))
    image = nm.MassImage.from_array(cube, [10], names=["a"])
    study = nm.combine({"left": image, "right": image})
    centers = [(x, y) for x in range(30, 1000, 67) for y in range(30, 460, 83)]
    cells = [shapely.Point(center).buffer(random.uniform(12, 25)) for center in centers]
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"objectType": kind}}
        for shape, kind in [
            (shapely.box(0, 0, 400, 400), "annotation"),
            *((c, "cell") for c in cells),
        ]
    ]
    (path := tmp_path / "cells.geojson").write_text(json.dumps(features))
    matrix = [[1 / 40, 0, -0.4875], [0, 1 / 40, -0.4875], [0, 0, 1]]
    alignment = analysis.Alignment((), (), matrix, "stain.svs", section="left")
    table = analysis.cell_table(study, path, alignment=alignment)
    rows, columns = 40 * np.indices((12, 12))
    pixels = shapely.box(columns, rows, columns + 40, rows + 40)
    areas = np.array([shapely.area(pixels & cell) / 1600 for cell in cells])
    sizes = areas.sum(axis=(1, 2))
    assert set(table["section"]) == {"left"}
    # A sliver at the section's edge is thinner than the dots that the cells are drawn with.
    areas, sizes, table = (
        areas[sizes > 0.1],
        sizes[sizes > 0.1],
        table.set_index("label").loc[np.flatnonzero(sizes > 0.1) + 1],
    )
    assert_allclose(table["n_pixels"], sizes, atol=0.02)
    assert_allclose(table["a"], (areas * cube[..., 0]).sum(axis=(1, 2)) / sizes, rtol=0.015)
    with pytest.warns(nm.MassImageWarning, match="reaches several sections"):
        analysis.cell_table(study, path, alignment=replace(alignment, section=None))
