"""Describe the public interface. Run as a module at a release to write its record; never rewrite an old one."""

import inspect
import json
import re
from functools import cache
from pathlib import Path

import typer

import bayesjoint as bj
from bayesjoint.cli import app

FOLDER = Path(__file__).parent
MODELS = {
    "binary": "JointBinary",
    "joint": "Joint",
    "survival": "Survival",
    "multilevel": "Multilevel",
    "marked": "MarkedProcess",
}
_MODEL_METHODS = ("fit", "sample", "to_pymc", "rank", "rebuilt")


@cache
def owners():
    """Give everything that has public members, by name. The results stand for their classes, which are not public."""
    found = {"bj": bj, "datasets": bj.datasets} | {name: getattr(bj, name) for name in MODELS.values()}
    for short, name in MODELS.items():
        for kind in ("fit", "posterior"):
            found[f"{name} {kind}"] = bj.load(FOLDER.parent / "saving" / "format_2" / f"{short}_{kind}.nc")
    return found


def member(owner, name):
    """Give a function's arguments, an exception's bases, or "attribute"."""
    holder = owners()[owner]
    if not inspect.ismodule(holder) and not callable(inspect.getattr_static(holder, name)):
        return "attribute"
    value = getattr(holder, name)
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__[1:]]}
    if not callable(value):
        return "attribute"
    parameters = inspect.signature(value).parameters.values()
    return {"arguments": [_argument(parameter) for parameter in parameters if parameter.name != "self"]}


def _argument(parameter):
    default = {} if parameter.default is parameter.empty else {"default": repr(parameter.default)}
    return {"name": parameter.name, "kind": parameter.kind.name} | default


def commands():
    """Give each command's positional arguments in order, and its flags."""
    main = typer.main.get_command(app)
    return {name: _command(command) for name, command in {"": main, **main.commands}.items()}


def _command(command):
    options = [each for each in command.params if each.param_type_name == "option"]
    return {
        "arguments": [{"name": each.name, "required": each.required} for each in command.params if each not in options],
        "flags": {
            flag: {"default": repr(each.default), "takes_value": not each.is_flag, "repeats": each.multiple}
            for each in options
            for flag in (*each.opts, *each.secondary_opts)
        },
        "required_flags": [each.opts[0] for each in options if each.required],
    }


def _public_names(owner, documented):
    holder = owners()[owner]
    if inspect.ismodule(holder):
        return sorted(holder.__all__)
    if inspect.isclass(holder):
        return [name for name in _MODEL_METHODS if hasattr(holder, name)]
    return [name for name in dir(holder) if name in documented]


def _model_file_keys(model):
    def names(function):
        return [name for name in inspect.signature(function).parameters if name not in ("self", "data", "path")]

    return {"": names(model), "read": names(bj.read_table), "fit": names(model.fit), "sample": names(model.sample)}


if __name__ == "__main__":
    page = (Path(bj.__file__).parents[1] / "docs" / "interface.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"`(\w+)", page))
    members = {
        f"{owner}.{name}": member(owner, name) for owner in owners() for name in _public_names(owner, documented)
    }
    model_files = {name: _model_file_keys(getattr(bj, name)) for name in MODELS.values()}
    sections = {"members": members, "commands": commands(), "model_files": model_files}
    with (FOLDER / f"interface_{bj.__version__}.jsonl").open("x", encoding="utf-8") as file:
        for section, entries in sections.items():
            file.writelines(json.dumps([section, name, entry]) + "\n" for name, entry in entries.items())
