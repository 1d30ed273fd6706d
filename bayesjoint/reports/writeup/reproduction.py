"""What reproduces a result: the call, the priors, a checksum of the data, the seed and the versions."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.data.columns import is_numeric, label
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.data.rows import FittedRows
from bayesjoint.parameters.priors import Prior
from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.base import Specification
from bayesjoint.storage.provenance import Provenance

_NOT_RECORDED = "not recorded by the release that saved this result"


def record(fitted: Fitted[Specification], provenance: Provenance) -> dict[str, str]:
    """Give the lines that end a summary."""
    stated = [f"{key} ~ {prior}" for key, prior in _priors(fitted) if prior.stated]
    others = "flat" if fitted.chains is None else "the defaults"
    found = {"Priors": f"{'; '.join(stated)}; otherwise {others}" if stated else f"none stated, so {others}"}
    found["Checksum of the fitted rows"] = checksum(fitted.stated.rows)
    if fitted.chains is not None or provenance.random_options:
        found["Seed"] = str(provenance.random_options.get("random_seed", _NOT_RECORDED))
    elif fitted.options.get("method") == "cross_entropy":
        found["Seed"] = str(fitted.options["random_seed"])
    unused = ("nutpie", "pymc") if fitted.chains is None else ()
    versions = (f"{name} {version}" for name, version in provenance.versions.items() if name not in unused)
    return found | {"Versions": ", ".join(versions) or _NOT_RECORDED}


def checksum(rows: FittedRows) -> str:
    """Give 16 digits that change with any value that the model reads, but not with the order of the rows or types."""
    if isinstance(rows, PartitionedRows):
        return "none is taken of a Dask table"
    columns = {name: _canonical(rows.frame[name]) for name in sorted(rows.frame.columns)}
    by_row = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
    return hashlib.sha256(repr(list(columns)).encode() + np.sort(by_row).astype("<u8").tobytes()).hexdigest()[:16]


def _canonical(values: pd.Series) -> Any:
    codes, distinct = pd.factorize(values)
    own = pd.Series(np.asarray(distinct)).infer_objects()
    plain = own.to_numpy(float) + 0.0 if is_numeric(own) else np.array(list(map(label, distinct)), dtype=object)
    return np.append(pd.util.hash_array(plain), np.uint64(0))[codes]


def _priors(fitted: Fitted[Specification]) -> list[tuple[str, Prior]]:
    blocks = fitted.stated.blocks if fitted.chains is None else fitted.specification.blocks
    return [(key, prior) for block in blocks for key, prior in block.describe()]


def listings(model: Any, fitted: Fitted[Specification], provenance: Provenance) -> dict[str, str]:
    """Give a full report's model file, call and priors, by their headings."""
    found = (
        {"Model file": provenance.model_file.strip().replace("\r\n", "\n").expandtabs(4)}
        if provenance.model_file
        else {}
    )
    found["In Python"] = _call(model, fitted, provenance)
    if priors := [(key, prior) for key, prior in _priors(fitted) if prior.stated or fitted.chains is not None]:
        found["Priors"] = "\n".join(f"{key} ~ {prior}{'  (stated)' * prior.stated}" for key, prior in priors)
    return found


def _call(model: Any, fitted: Fitted[Specification], provenance: Provenance) -> str:
    given = _arguments(type(model), fitted.stated.source.arguments)
    built = "".join(f"    {argument},\n" for argument in (*given, "data=data"))
    drawn = ", ".join(f"{name}={value!r}" for name, value in provenance.random_options.items())
    if fitted.chains is None:
        run = f"fit({', '.join(_arguments(model.fit, fitted.options))})" + f".bootstrap({drawn})" * bool(drawn)
    else:
        run = f"sample({', '.join(filter(None, [drawn, *_arguments(model.sample, fitted.options)]))})"
    return f"model = bj.{type(model).__name__}(\n{built})\nresult = model.{run}"


def _arguments(function: Callable[..., object], given: Mapping[str, object]) -> Iterator[str]:
    """Write out those that are not at their defaults. A map is too long, and stands as a variable."""
    for name, parameter in inspect.signature(function).parameters.items():
        if name in given and (value := _plain(given[name])) != _plain(parameter.default):
            yield f"{name}={name if name == 'neighbors' else repr(value)}"


def _plain(value: object) -> object:
    if isinstance(value, Mapping | pd.Series):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic | pd.Index) else value
