"""Neighbours from polygons, and the polygons as they are drawn."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import Voronoi

import bayesjoint as bj
from bayesjoint.data.neighbors import read_neighbors
from bayesjoint.reports.plots.style import choropleth


def box(left, bottom, right, top):
    return [[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [np.asarray(ring).tolist() for ring in rings]}


def read(**geometries):
    features = [{"type": "Feature", "id": name, "geometry": shape} for name, shape in geometries.items()]
    return read_neighbors({"type": "FeatureCollection", "features": features}, "region")


def pairs(neighbors):
    return {(first, second) for first, others in neighbors.adjacent.items() for second in others if first < second}


@pytest.mark.parametrize(
    ("scale", "shift", "digits"), [(1, 0, 15), (1, 0, 3), (0.01, 47, 6), (5000, 6e6, 0), (1e-6, 0, 20)]
)
@pytest.mark.parametrize("offset", [0, 0.5])
def test_bricks_are_neighbours_along_their_sides_however_they_are_turned_and_rounded(offset, scale, shift, digits):
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    corners = {f"{i}{j}": np.array([i + offset * (j % 2), j]) for i in range(5) for j in range(5)}
    rings = {name: (corner + box(0, 0, 1, 1)) @ turn * scale + shift for name, corner in corners.items()}
    expected = {(a, b) for a in corners for b in corners if a < b and np.hypot(*corners[a] - corners[b]) < 1.2}
    assert pairs(read(**{name: polygon(ring.round(digits)) for name, ring in rings.items()})) == expected


def test_cells_with_corners_of_their_own_have_the_neighbours_of_their_diagram():
    random = np.random.default_rng(0)
    diagram = Voronoi(random.uniform(0, 20, (400, 2)))
    shapes = {}
    for point, region in enumerate(diagram.point_region):
        corners = diagram.vertices[diagram.regions[region]]
        if -1 not in diagram.regions[region] and np.ptp(corners, axis=0).max() < 5:
            between = corners + random.random((len(corners), 1)) * (np.roll(corners, -1, axis=0) - corners)
            shapes[str(point)] = polygon(np.stack([corners, between], axis=1).reshape(-1, 2).round(6))
    lengths = {
        tuple(sorted(map(str, points))): np.hypot(*np.diff(diagram.vertices[ends], axis=0)[0])
        for points, ends in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True)
        if set(map(str, points)) <= shapes.keys()
    }
    assert {pair for pair, length in lengths.items() if length > 1e-3} <= pairs(read(**shapes)) <= lengths.keys()


def test_thin_slices_that_meet_at_a_point_are_not_neighbours():
    rim = np.column_stack([np.cos(angles := np.radians(np.arange(0, 12, 2))), np.sin(angles)])
    found = read(**{str(k): polygon([[0, 0], rim[k], rim[k + 1], [0, 0]]) for k in range(5)})
    assert pairs(found) == {(str(k), str(k + 1)) for k in range(4)}


def test_a_strait_separates_and_an_overlap_joins():
    crossing = [[0.9, 0.1], [2, 0], [2, 1], [1.1, 0.9]]
    found = read(a=polygon(box(0, 0, 1, 1)), b=polygon(crossing), c=polygon(box(0, 1.01, 1, 2)))
    assert pairs(found) == {("a", "b")}


def test_an_enclave_borders_its_host_and_an_island_in_a_lake_does_not():
    host = polygon(box(0, 0, 9, 9), box(1, 1, 3, 3), box(5, 5, 8, 8))
    halves = {"left": polygon(box(1, 1, 2, 3)), "right": polygon(box(2, 1, 3, 3))}
    found = read(host=host, island=polygon(box(6, 6, 7, 7)), uncut=polygon(box(1, 6, 2, 7)), **halves)
    assert pairs(found) == {("host", "left"), ("host", "right"), ("left", "right"), ("host", "uncut")}


def test_collections_heights_and_knots_in_an_outline_do_no_harm():
    several = {"type": "MultiPolygon", "coordinates": [[box(5, 5, 6, 6)], [], [box(1, 0, 2, 1)]]}
    clipped = {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [0, 3]}, several]}
    knotted = polygon([[2, 0, 7], [2, 1, 7], [3, 0, 7], [3, 1, 7]])
    assert pairs(read(a=polygon(box(0, 0, 1, 1)), b=clipped, c=knotted)) == {("a", "b"), ("b", "c")}


@pytest.mark.parametrize("nothing", [None, polygon(), polygon([]), {"type": "GeometryCollection", "geometries": []}])
def test_a_region_without_an_outline_is_an_island(nothing):
    with pytest.warns(bj.DataWarning, match="no outline for 'c'"):
        found = read(a=polygon(box(0, 0, 1, 1)), b=polygon(box(1, 0, 2, 1)), c=nothing)
    assert found.adjacent == {"a": ["b"], "b": ["a"], "c": []}


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ({"type": "Point", "coordinates": [0, 0]}, "must be a Polygon"),
        ({"type": "Polygon", "coordinates": box(0, 0, 1, 1)}, "not those of a Polygon"),
        ({"type": "MultiPolygon", "coordinates": [box(0, 0, 1, 1)]}, "not those of a MultiPolygon"),
        (polygon(box(0, 0, np.nan, 1)), "finite numbers"),
    ],
)
def test_a_faulty_region_is_named(shape, message):
    with pytest.raises(bj.InputError, match=f"region 'b': .*{message}"):
        read(a=polygon(box(0, 0, 1, 1)), b=shape)


@pytest.mark.parametrize("direction", [1, -1])
def test_holes_are_drawn_empty_and_enclaves_in_their_own_colour(direction):
    host = [box(0, 0, 9, 9), box(1, 1, 3, 3)[::direction], box(4, 4, 8, 8), box(5.5, 5.5, 6.5, 6.5)[::direction]]
    rings = {"enclave": [np.array(box(1, 1, 3, 3), float)], "host": list(np.array(host, float))}
    figure, axes = plt.subplots()
    choropleth(axes, rings, pd.Series({"host": 0.0, "enclave": 1.0}), centred=False)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    places = axes.transData.transform([(0.5, 5), (6, 6), (2, 2), (4.5, 4.5)]).astype(int)
    low, high = plt.get_cmap("viridis")([0.0, 1.0], bytes=True)
    np.testing.assert_allclose(pixels[places[:, 1], places[:, 0]], [low, low, high, [255] * 4], atol=1)
