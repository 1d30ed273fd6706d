"""Which regions touch, from a dict, a list of edges or GeoJSON polygons."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import label
from bayesjoint.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Each region's neighbours and, if polygons were given, its outlines."""

    adjacent: dict[str, list[str]]
    rings: dict[str, list[Floats]] = field(default_factory=dict)


def read_neighbors(source: Any, column: str) -> Neighbors:
    """Read the neighbours of the regions in ``column``."""
    if isinstance(source, Neighbors):
        return source
    source = getattr(source, "__geo_interface__", source)
    if isinstance(source, Mapping) and source.get("type") == "FeatureCollection":
        return _from_polygons(source["features"], column)
    if isinstance(source, Mapping):
        return _from_lists(source)
    if isinstance(source, pd.DataFrame):
        source = source.itertuples(index=False)
    if isinstance(source, Iterable):
        edges = list(source)
        if all(_is_list(edge) and len(edge) == 2 for edge in edges):
            pairs = [(label(first), label(second)) for first, second in edges]
            return Neighbors(_symmetric({region for pair in pairs for region in pair}, pairs))
    raise InputError("give neighbours as {region: [regions]}, a list of pairs, or a GeoJSON FeatureCollection.")


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _symmetric(regions: Iterable[str], pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    adjacent: dict[str, set[str]] = {region: set() for region in sorted(regions)}
    for first, second in pairs:
        adjacent[first].add(second)
        adjacent[second].add(first)
    return {region: sorted(others - {region}) for region, others in adjacent.items()}


def _from_lists(source: Mapping[Any, Any]) -> Neighbors:
    if faulty := [region for region, others in source.items() if not _is_list(others)]:
        raise InputError(f"the neighbours of {listing(faulty)} must be a list, empty for an island.")
    lists = {label(region): {label(other) for other in others} for region, others in source.items()}
    pairs = sorted((region, other) for region, others in lists.items() for other in others)
    if strangers := sorted({other for _, other in pairs} - set(lists)):
        raise InputError(f"{listing(strangers)} are listed as neighbours but have no entry of their own. Add them.")
    for region, other in pairs:
        if region not in lists[other]:
            raise InputError(f"{region!r} lists {other!r} as a neighbour, but not the reverse. List both or neither.")
    return Neighbors(_symmetric(lists, pairs))


def _from_polygons(features: Iterable[Mapping[str, Any]], column: str) -> Neighbors:
    """Regions are neighbours if their outlines share an edge, not only a corner."""
    rings: dict[str, list[Floats]] = defaultdict(list)
    for feature in features:
        region = (feature.get("properties") or {}).get(column, feature.get("id"))
        geometry = feature.get("geometry") or {}
        if region is None:
            raise InputError(f"a GeoJSON feature has no name. Give each an id or a property {column!r}.")
        if geometry.get("type") not in ("Polygon", "MultiPolygon"):
            raise InputError(f"region {label(region)!r} must be a Polygon or a MultiPolygon.")
        polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
        rings[label(region)] += [np.array(ring, dtype=float)[:, :2] for polygon in polygons for ring in polygon]
    owners: dict[frozenset[tuple[float, ...]], set[str]] = defaultdict(set)
    for region, outlines in rings.items():
        for ring in outlines:
            for ends in pairwise(map(tuple, ring.round(7).tolist())):
                owners[frozenset(ends)].add(region)
    pairs = [pair for ends, regions in owners.items() if len(ends) == 2 for pair in combinations(regions, 2)]
    if not pairs:
        raise InputError("no two polygons share an edge. Snap their borders together, or give the neighbours as lists.")
    return Neighbors(_symmetric(rings, pairs), dict(rings))
