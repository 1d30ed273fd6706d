"""Machine code is kept between runs, but never once a function that it calls has changed."""

import os
import subprocess
import sys

from tests.support import ROOT

CALLEE = """
from bayesjoint.numerics.jit import internal
{imports}

@internal
def value():
    return {value}
"""
CALLER = """
from bayesjoint.numerics.jit import compiled
{imports}

@compiled
def total():
    return {value}
"""
SCRIPT = """
from kernels import by_module, by_name, indirect

for module in (by_name, by_module, indirect):
    print(module.total(), "loaded" if module.total.stats.cache_hits else "compiled")
"""


def test_a_change_to_a_callee_in_another_file_is_compiled(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()

    def write(name, template, value, imports=""):
        (package / f"{name}.py").write_text(template.format(value=value, imports=imports))

    def run():
        settings = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DISABLE_JIT": "0"}
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True).splitlines()

    write("callee", CALLEE, 1)
    write("middle", CALLEE, "callee.value()", "from kernels import callee")
    write("by_name", CALLER, "value()", "from kernels.callee import value")
    write("by_module", CALLER, "callee.value()", "from kernels import callee")
    write("indirect", CALLER, "value()", "from kernels.middle import value")
    assert run() == ["1 compiled"] * 3
    assert run() == ["1 loaded"] * 3
    write("callee", CALLEE, 2)
    assert run() == ["2 compiled"] * 3
