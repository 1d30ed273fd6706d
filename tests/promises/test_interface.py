"""Programs, commands and model files that were written for a release still work. Additions are allowed."""

import json

import pytest
from typer.testing import CliRunner

import bayesjoint as bj
from bayesjoint.cli import app
from tests.promises import record

pytestmark = pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")  # The saved results' chains are short.


def promised(section):
    return [
        pytest.param(name, entry, id=f"{path.stem}-{name}")
        for path in sorted(record.FOLDER.glob("interface_*.jsonl"))
        for kind, name, entry in map(json.loads, path.read_text(encoding="utf-8").splitlines())
        if kind == section
    ]


def broken(then, now):
    """List the ways in which a call that the old arguments took could now fail, or mean something else."""
    faults, by_name = [], {argument["name"]: argument for argument in now}
    for place, old in enumerate(then):
        new = by_name.pop(old["name"], None)
        if new is None:
            faults.append(f"{old['name']} is gone")
        elif new["kind"] != old["kind"] and (old["kind"], new["kind"]) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{old['name']} is of another kind")
        elif old["kind"].startswith("POSITIONAL") and now.index(new) != place:
            faults.append(f"{old['name']} has moved")
        elif "default" in old and new.get("default") != old["default"]:
            faults.append(f"{old['name']} has another default")
    required = [name for name, new in by_name.items() if "default" not in new and not new["kind"].startswith("VAR")]
    return faults + [f"{name} is new and required" for name in required]


def test_each_way_of_breaking_a_call_is_noticed():
    a, b = ({"name": name, "kind": "POSITIONAL_OR_KEYWORD", "default": "1"} for name in "ab")
    assert broken([a], [a, b]) == []
    assert broken([a, b], [a]) == ["b is gone"]
    assert broken([a], [b, a]) == ["a has moved"]
    assert broken([a], [a | {"kind": "KEYWORD_ONLY"}]) == ["a is of another kind"]
    assert broken([a], [a | {"default": "2"}]) == ["a has another default"]
    assert broken([], [{"name": "c", "kind": "KEYWORD_ONLY"}]) == ["c is new and required"]


@pytest.mark.parametrize(("name", "then"), promised("members"))
def test_a_released_member_takes_what_it_took(name, then):
    now = record.member(*name.split("."))
    if then == "attribute":
        assert now == then
    elif "bases" in then:
        assert set(then["bases"]) <= set(now["bases"])
    else:
        assert broken(then["arguments"], now["arguments"]) == []


def test_a_summary_and_a_study_of_priors_keep_their_parts(births):
    model = bj.JointBinary("preterm ~ smoker", births)
    assert "coefficients" in model.fit().summary().tables
    study = bj.prior_sensitivity(model, {"default": {}}, "preterm: smoker")
    assert len(study.table) == 1
    assert study.figure.axes


@pytest.mark.parametrize(("name", "then"), promised("commands"))
def test_a_released_command_takes_what_it_took(name, then):
    now = record.commands()[name]
    count = len(then["arguments"])
    assert now["arguments"][:count] == then["arguments"]
    assert not any(argument["required"] for argument in now["arguments"][count:])
    assert {flag: now["flags"].get(flag) for flag in then["flags"]} == then["flags"]
    assert set(now["required_flags"]) <= set(then["required_flags"])


@pytest.mark.parametrize(("model", "tables"), promised("model_files"))
def test_a_model_file_may_have_every_released_key(tmp_path, model, tables):
    lines = [f'model = "{model}"', 'data = "absent.csv"']
    for table, keys in tables.items():
        lines += [f"[{table}]" if table else "", *(f"{key} = 1" for key in keys)]
    (tmp_path / "model.toml").write_text("\n".join(lines))
    # The data are looked for once the keys have been accepted.
    assert "absent.csv: no such file" in CliRunner().invoke(app, ["fit", str(tmp_path / "model.toml")]).stderr
