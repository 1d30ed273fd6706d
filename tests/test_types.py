"""What an editor can tell a user of the public interface, and how little a result inherits."""

import inspect
import re

import pytest

import bayesjoint as bj

MODELS = [bj.Joint, bj.JointBinary, bj.Survival, bj.Multilevel, bj.MarkedProcess]
RESULTS = [kind for model in MODELS for kind in (model._fit_type, model._posterior_type)]


def public_functions():
    for owner in [bj, bj.datasets, *MODELS, *RESULTS]:
        names = owner.__all__ if inspect.ismodule(owner) else [name for name in dir(owner) if name[0] != "_"]
        for name in names:
            member = getattr(owner, name)
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            if inspect.isfunction(function):
                yield f"{owner.__name__}.{name}", function


def test_every_public_function_has_a_real_return_type():
    returns = {name: str(inspect.signature(function).return_annotation) for name, function in public_functions()}
    assert len(returns) > 150
    assert {name: text for name, text in returns.items() if re.search(r"\bAny\b|_empty", text)} == {}


@pytest.mark.parametrize("result", RESULTS, ids=lambda kind: kind.__name__)
def test_a_result_holds_its_parts_and_inherits_little(result):
    assert sum(base.__module__.startswith("bayesjoint") for base in result.__mro__[1:]) <= 3
