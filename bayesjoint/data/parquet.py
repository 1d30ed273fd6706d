"""Parquet files, and the folders of them that Dask, Spark, Arrow and Polars write."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from bayesjoint.data.columns import Table, as_frame
from bayesjoint.data.text import tidy
from bayesjoint.data.typed import StoredColumn
from bayesjoint.errors import InputError, listing

_SUFFIXES = (".parquet", ".parq", ".pq")
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
_DASK_INDEX = "__null_dask_index__"
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def read_parquet(path: Path) -> list[StoredColumn]:
    """Read a file or a folder. A named index and the keys in folder names such as ``year=2020`` become columns."""
    frame = _read_folder(path) if path.is_dir() else _as_columns(_read_file(path))
    return [StoredColumn(tidy(str(name)), values) for name, values in frame.items()]


def _read_file(path: Path) -> Any:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        return file.read()


def _as_columns(table: Table) -> pd.DataFrame:
    frame = as_frame(table)
    named = [name for name in frame.index.names if name not in (None, _DASK_INDEX, *frame.columns)]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _read_folder(folder: Path) -> pd.DataFrame:
    """Join the parts. Arrow's own reader would put part 10 before part 2, and make a factor of ``year=2020``."""
    import pyarrow as pa

    parts = _parts(folder)
    tables = [_read_file(folder / part) for part in parts]
    keys = [_keys(part) for part in parts]
    names = [{*table.column_names, *own} for table, own in zip(tables, keys, strict=True)]
    for part, own in zip(parts, names, strict=True):
        if own != names[0]:
            raise InputError(
                f"{parts[0]} and {part} differ in the columns {listing(sorted(own ^ names[0]))}. Name one file, or a "
                "folder that holds the parts of one table."
            )
    frame = _as_columns(pa.concat_tables(tables, promote_options="permissive"))
    stored = (tables[0].schema.pandas_metadata or {}).get("columns", [])
    labels = {column["name"] for column in stored if column["pandas_type"] in ("unicode", "categorical")}
    for name in keys[0]:
        if name not in frame:
            values = _key_values([own[name] for own in keys], is_label=name in labels)
            frame[name] = values.repeat([len(table) for table in tables]).array
    return frame


def _parts(folder: Path) -> list[Path]:
    """List the files of data in the order of their numbers, without the writer's notes and checksums."""
    if (folder / "_delta_log").exists():
        raise InputError("this is a Delta table, whose folder also holds deleted rows. Export it to plain Parquet.")
    found = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    visible = [path for path in found if not any(name[0] in "._" and "=" not in name for name in path.parts)]
    parts = [path for path in visible if _is_parquet(folder / path)]
    if not parts:
        raise InputError("this is a folder with no Parquet files. Name a file in it.")
    return sorted(parts, key=lambda path: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), path.as_posix()))


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _SUFFIXES or file.read(4) == b"PAR1"


def _keys(part: Path) -> dict[str, str]:
    pairs = (name.split("=", 1) for name in part.parent.parts if "=" in name)
    return {unquote(key): unquote(value) for key, value in pairs}


def _key_values(written: list[str], is_label: bool) -> pd.Series:
    """Give back their type to the values in folder names."""
    values = pd.Series(written, dtype=object).mask(lambda words: words.isin([_MISSING_KEY, "nan"]))
    words = values.dropna()
    if is_label:
        return values.astype("category")
    if words.str.lower().isin(["true", "false"]).all():
        return values.str.lower().map({"true": True, "false": False}).astype("boolean" if values.hasnans else bool)
    if words.str.fullmatch(_NUMERAL).all() and not words.str.fullmatch(r"-?[0-9]{16,}").any():
        return pd.to_numeric(values)
    return values.infer_objects()
