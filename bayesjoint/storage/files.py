"""The saved file: ArviZ's groups, and one more from which the result is rebuilt."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesjoint.errors import InputError
from bayesjoint.storage.encoding import Arrays, decode, encode
from bayesjoint.storage.schema import Contents

if TYPE_CHECKING:
    from xarray import DataTree

#: Raise this with any change to what is stored, and add a migration from the older form.
FORMAT_VERSION = 2
_GROUP = "bayesjoint"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a file to write, which takes the place of ``path`` only when it is whole."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}. Name a file in a folder that exists.")
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: Path, contents: bytes) -> None:
    """Write a file whole or not at all."""
    with replacing(path) as draft:
        draft.write_bytes(contents)


def write(path: Path, tree: "DataTree", contents: Contents) -> None:
    """Add the contents to ArviZ's groups, and write all numbers with checksums."""
    import xarray as xr

    arrays: Arrays = {}
    text = json.dumps(encode(contents, arrays))
    arrays["contents"] = np.frombuffer(text.encode(), np.uint8)
    variables = {name: ([f"{name}_{k}" for k in range(values.ndim)], values) for name, values in arrays.items()}
    tree[_GROUP] = xr.Dataset(variables, attrs={"format_version": FORMAT_VERSION, "written_by": version("bayesjoint")})
    checked = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        node.path: {name: checked for name, x in node.data_vars.items() if x.ndim and x.size and x.dtype.kind in "biuf"}
        for node in tree.children.values()
    }
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=encoding)


def read(path: Path) -> tuple[int, "DataTree", Any]:
    """Give a file's format, groups and contents."""
    import xarray as xr

    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    foreign = InputError(f"{path} is not a saved bayesjoint result. Give a file that save() or the command wrote.")
    with path.open("rb") as file:
        if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise foreign
    with intact(path), xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
        if _GROUP not in tree.children:
            raise foreign
        own = tree[_GROUP]
        found = own.attrs["format_version"]
        if found > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {found}, from bayesjoint {own.attrs['written_by']}, and this"
                f" version reads up to format {FORMAT_VERSION}. Upgrade bayesjoint."
            )
        tree.load()
        arrays = {str(name): array.to_numpy() for name, array in own.data_vars.items()}
        form = json.loads(arrays["contents"].tobytes())
        return int(found), tree, decode(form, arrays)


@contextmanager
def intact(path: Path) -> Iterator[None]:
    """Report what goes wrong in reading a file as damage to it."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or refit.") from error
