"""Model files: TOML that names a model class, its data and its arguments."""

import json
import tomllib
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesjoint.data.tables import read_table
from bayesjoint.data.text import read_text
from bayesjoint.errors import InputError, check_keys, located

_SLASHES = "Write a Windows path with forward slashes, or in single quotes."


@dataclass(frozen=True)
class ModelFile:
    """A model file's contents. ``data`` is a shipped data set's name or a path relative to ``folder``."""

    model: str
    data: str | None
    folder: Path
    arguments: dict[str, Any]
    #: The tables of options: ``fit``, ``sample`` and ``read``, which holds `read_table`'s keywords.
    options: dict[str, dict[str, Any]]
    #: As written, for the report. Files that say the same in other characters are equal.
    text: str = field(compare=False)


def read_model_file(path: Path) -> ModelFile:
    """Read a model file, and the files of neighbours that it names."""
    text = read_text(path)
    with located(str(path)):
        try:
            contents = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            curly = " Use straight quotes, not curly ones." if set(text) & set("“”‘’") else ""
            spaces = " Replace the no-break spaces with plain ones." if "\xa0" in text else ""
            slashes = f" {_SLASHES}" if "\\" in text else ""
            raise InputError(f"this is not valid TOML: {error}.{curly}{spaces}{slashes}") from None
        options = {name: contents.pop(name, {}) for name in ("fit", "sample", "read")}
        for name, table in options.items():
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table, written [{name}] above its options.")
        with located("[read]"):
            check_keys(read_table, options["read"], "path")
        model = contents.pop("model", None)
        data = contents.pop("data", None)
        if not isinstance(model, str):
            raise InputError('it needs a line such as model = "JointBinary".')
        if not isinstance(data, str | None):
            raise InputError('data must name a shipped data set or a file, as in data = "births.csv".')
        if data and set(data) & set("\b\f\n\r\t"):
            raise InputError(f"TOML reads data as {data!r}. {_SLASHES}")
        if isinstance(maps := contents.get("neighbors"), dict):
            contents["neighbors"] = {name: _neighbors(source, path.parent) for name, source in maps.items()}
    return ModelFile(model, data, path.parent, _composed(contents), options, text)


def _composed(value: object) -> Any:
    """Store accents as `read_table` does, so that names and labels match the table's."""
    if isinstance(value, dict):
        return {_composed(key): _composed(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_composed, value))
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def _neighbors(source: object, folder: Path) -> object:
    if not isinstance(source, str):
        return source
    try:
        return json.loads(read_text(folder / source))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"the neighbours in {source} are not valid JSON: {error}.") from None
