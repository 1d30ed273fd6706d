"""Which regions touch, from a dict, a list of edges or GeoJSON polygons."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import label
from bayesjoint.errors import DataWarning, InputError, listing, located, warn


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Each region's neighbours and, if polygons were given, its outlines and holes."""

    adjacent: dict[str, list[str]]
    rings: dict[str, list[Floats]] = field(default_factory=dict)


def read_neighbors(source: object, column: str) -> Neighbors:
    """Read the neighbours of the regions in ``column``."""
    if isinstance(source, Neighbors):
        return source
    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, Mapping):
        if source.get("type") == "FeatureCollection":
            return _from_polygons(source.get("features") or [], column)
        if str(source.get("type")) in ("Topology", "Feature", "GeometryCollection"):
            raise InputError(f"this is a {source['type']}. Save the map as a GeoJSON FeatureCollection.")
        return _from_lists(source)
    if isinstance(source, pd.DataFrame):
        source = source.itertuples(index=False)
    if isinstance(source, Iterable):
        edges = list(source)
        if all(is_list_like(edge) and len(edge) == 2 for edge in edges):
            pairs = [(label(first), label(second)) for first, second in edges]
            return Neighbors(_symmetric({region for pair in pairs for region in pair}, pairs))
    raise InputError("give neighbours as {region: [regions]}, a list of pairs, or a GeoJSON FeatureCollection.")


def _symmetric(regions: Iterable[str], pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    adjacent: dict[str, set[str]] = {region: set() for region in sorted(regions)}
    for first, second in pairs:
        adjacent[first].add(second)
        adjacent[second].add(first)
    return {region: sorted(others - {region}) for region, others in adjacent.items()}


def _from_lists(source: Mapping[object, Iterable[object]]) -> Neighbors:
    if faulty := [region for region, others in source.items() if not is_list_like(others)]:
        raise InputError(f"the neighbours of {listing(faulty)} must be a list, empty for an island.")
    lists = {label(region): {label(other) for other in others} for region, others in source.items()}
    pairs = sorted((region, other) for region, others in lists.items() for other in others)
    if strangers := sorted({other for _, other in pairs} - set(lists)):
        raise InputError(f"{listing(strangers)} are listed as neighbours but have no entry of their own. Add them.")
    for region, other in pairs:
        if region not in lists[other]:
            raise InputError(f"{region!r} lists {other!r} as a neighbour, but not the reverse. List both or neither.")
    return Neighbors(_symmetric(lists, pairs))


def _from_polygons(features: Iterable[object], column: str) -> Neighbors:
    """Regions are neighbours if they share a stretch of border, not only a corner."""
    from bayesjoint.data.borders import bordering

    polygons: dict[str, list[list[Floats]]] = defaultdict(list)
    for feature in features:
        if not isinstance(feature, Mapping):
            raise InputError(f"a GeoJSON feature must be an object with a geometry, not a {type(feature).__name__}.")
        name = (feature.get("properties") or {}).get(column, feature.get("id"))
        if name is None:
            raise InputError(f"a GeoJSON feature has no name. Give each an id or a property {column!r}.")
        region = label(name)
        with located(f"region {region!r}"):
            polygons[region] += _polygons(feature.get("geometry"))
    drawn = [region for region, found in polygons.items() if found]
    pairs = bordering([polygons[region] for region in drawn]) if drawn else set()
    if not pairs:
        raise InputError("no two polygons share an edge. Snap their borders together, or give the neighbours as lists.")
    if blank := [region for region, found in polygons.items() if not found]:
        warn(
            f"The map of {column!r} has no outline for {listing(blank)}, which will have no neighbours. Add the "
            "outlines, or give the neighbours as lists.",
            DataWarning,
        )
    adjacent = _symmetric(polygons, [(drawn[first], drawn[second]) for first, second in pairs])
    return Neighbors(adjacent, {region: list(chain.from_iterable(polygons[region])) for region in drawn})


def _polygons(geometry: object) -> list[list[Floats]]:
    """Give a geometry's polygons, each as its outline and its holes. A null or empty geometry has none."""
    if not geometry:
        return []
    members = geometry if isinstance(geometry, Mapping) else {}
    kind = members.get("type")
    if kind == "GeometryCollection":
        # Clipping a map leaves stray points and lines beside the polygons.
        parts = [part for part in members.get("geometries") or [] if not re.search("Point|Line", str(part.get("type")))]
        return [polygon for part in parts for polygon in _polygons(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        raise InputError("it must be a Polygon or a MultiPolygon.")
    coordinates = members.get("coordinates")
    try:
        polygons = [] if coordinates is None else [coordinates] if kind == "Polygon" else coordinates
        return [[_ring(points) for points in rings if len(points)] for rings in polygons if any(map(len, rings))]
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"its coordinates are not those of a {kind}: rings of points, each two finite numbers."
        ) from None


def _ring(points: Iterable[Sequence[float]]) -> Floats:
    """Close a ring, and repeat its start up to the four points that one must have."""
    ring = np.asarray_chkfinite([(point[0], point[1]) for point in points], dtype=float)
    lacking = max(4 - len(ring), int((ring[0] != ring[-1]).any()))
    return np.vstack([ring, *[ring[0]] * lacking])
