"""Model files: TOML that names a model class, its data and its arguments."""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesjoint.data.text import decode, read_bytes
from bayesjoint.errors import InputError, located


@dataclass(frozen=True)
class ModelFile:
    """A model file's contents. ``data`` is a shipped data set's name or a path relative to ``folder``."""

    model: str
    data: str | None
    folder: Path
    arguments: dict[str, Any]
    #: The tables of options: ``fit``, ``sample`` and ``read``.
    options: dict[str, dict[str, Any]]


def read_model_file(path: Path) -> ModelFile:
    """Read a model file, and the files of neighbours that it names."""
    text = decode(read_bytes(path), path)
    with located(str(path)):
        try:
            contents = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            curly = " Use straight quotes, not curly ones." if set(text) & set("“”‘’") else ""
            raise InputError(f"this is not valid TOML: {error}.{curly}") from None
        options = {name: contents.pop(name, {}) for name in ("fit", "sample", "read")}
        for name, table in options.items():
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table, written [{name}] above its options.")
        model, data = contents.pop("model", None), contents.pop("data", None)
        if not isinstance(model, str):
            raise InputError('it needs a line such as model = "JointBinary".')
        if not isinstance(data, str | None):
            raise InputError('data must name a shipped data set or a file, as in data = "births.csv".')
        if isinstance(maps := contents.get("neighbors"), dict):
            contents["neighbors"] = {name: _neighbors(source, path.parent) for name, source in maps.items()}
    return ModelFile(model, data, path.parent, contents, options)


def _neighbors(source: Any, folder: Path) -> Any:
    if not isinstance(source, str):
        return source
    try:
        return json.loads(decode(read_bytes(folder / source), folder / source))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"the neighbours in {source} are not valid JSON: {error}.") from None
