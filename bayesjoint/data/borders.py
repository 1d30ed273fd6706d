"""Which regions of a map share a border, though their outlines have other corners or were rounded."""

from collections.abc import Sequence

import numpy as np
import shapely

from bayesjoint.arrays import Floats, Integers

#: An outline and its holes, each an array of points that ends where it starts.
type Polygon = Sequence[Floats]

#: The gap that still counts as none follows the coordinates' rounding, between these shares of a region's width.
_LEAST_GAP = 1e-4
_MOST_GAP = 2e-3
#: A contact that is no longer than this many gaps is a corner.
_CORNER = 3


def bordering(regions: Sequence[Sequence[Polygon]]) -> set[tuple[int, int]]:
    """Give the positions of the regions that run alongside each other or overlap, and do not just meet at a point."""
    shapes = np.array([_shape(polygons) for polygons in regions])
    rings = [(place, ring) for place, polygons in enumerate(regions) for polygon in polygons for ring in polygon]
    edges = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for _, ring in rings])
    owners = np.concatenate([np.full(len(ring) - 1, place) for place, ring in rings])
    widths = np.sqrt(shapely.area(shapes))
    # Rounding moves a corner, and the edge that it lay on, by up to √½ of the last digit each.
    gaps = np.clip(1.5 * _last_digit(edges[:, 0]), _LEAST_GAP * widths, _MOST_GAP * widths)
    proper = (edges[:, 0] != edges[:, 1]).any(axis=1)
    pairs = _alongside(edges[proper], owners[proper], gaps)
    return pairs | _overlapping(shapes, gaps, pairs)


def _shape(polygons: Sequence[Polygon]) -> shapely.Geometry:
    parts = [shapely.Polygon(outline, holes) for outline, *holes in polygons]
    return shapely.make_valid(shapely.MultiPolygon(parts), method="structure")


def _last_digit(points: Floats) -> float:
    """Give the unit to which the coordinates were rounded, or 0."""
    return next((10.0**-digits for digits in range(10) if np.array_equal(points.round(digits), points)), 0.0)


def _alongside(edges: Floats, owners: Integers, gaps: Floats) -> set[tuple[int, int]]:
    margin = gaps[owners, None]
    boxes = shapely.box(*(edges.min(axis=1) - margin).T, *(edges.max(axis=1) + margin).T)
    first, second = shapely.STRtree(boxes).query(boxes)
    between = owners[first] < owners[second]
    first = first[between]
    second = second[between]
    gap = np.minimum(gaps[owners[first]], gaps[owners[second]])
    lengths = _shared_lengths(edges[first], edges[second], gap)
    # However short, an edge that both outlines have is a border.
    same = (edges[first] == edges[second]).all(axis=(1, 2)) | (edges[first] == edges[second, ::-1]).all(axis=(1, 2))
    pairs, pair = np.unique(owners[first] * len(gaps) + owners[second], return_inverse=True)
    low, high = np.divmod(pairs, len(gaps))
    long = np.bincount(pair, lengths) > _CORNER * np.minimum(gaps[low], gaps[high])
    found = long | (np.bincount(pair, same) > 0)
    return set(zip(low[found].tolist(), high[found].tolist(), strict=True))


def _shared_lengths(first: Floats, second: Floats, gap: Floats) -> Floats:
    """Give the length over which each pair of edges lies side by side, or 0 if they are anywhere further apart."""
    direction = first[:, 1] - first[:, 0]
    length = np.hypot(*direction.T)[:, None]
    x, y = (direction / length).T[:, :, None]
    offsets = second - first[:, :1]
    along = offsets[..., 0] * x + offsets[..., 1] * y
    across = offsets[..., 1] * x - offsets[..., 0] * y
    stretch = np.clip(along, 0, length)
    slope = np.divide(np.diff(across), np.diff(along), out=np.zeros_like(length), where=np.diff(along) != 0)
    distance = np.abs(across[:, :1] + slope * (stretch - along[:, :1])).max(axis=1)
    return np.where(distance <= gap, np.ptp(stretch, axis=1), 0.0)


def _overlapping(shapes: np.ndarray, gaps: Floats, known: set[tuple[int, int]]) -> set[tuple[int, int]]:
    """Find borders that were drawn twice and cross, and enclaves for which no hole was cut."""
    touching = shapely.STRtree(shapes).query(shapes, predicate="intersects").T.tolist()
    return {
        (low, high)
        for low, high in touching
        if low < high
        and (low, high) not in known
        and shapes[low].intersection(shapes[high]).area > (_CORNER * min(gaps[low], gaps[high])) ** 2
    }


def wound(rings: Sequence[Floats]) -> list[Floats]:
    """Turn one region's outlines anticlockwise and its holes clockwise, so that drawing leaves the holes empty."""
    closed = [shapely.linearrings(ring) for ring in rings if len(ring) > 3]
    areas = shapely.make_valid(shapely.polygons(closed), method="structure") if closed else []
    _, inner = shapely.STRtree(areas).query(np.array(areas, dtype=object), predicate="covers")
    is_outline = np.bincount(inner, minlength=len(closed)) % 2 == 1  # Each ring covers itself.
    return [
        shapely.get_coordinates(ring)[:: 1 if ring.is_ccw == outline else -1]
        for ring, outline in zip(closed, is_outline, strict=True)
    ]
