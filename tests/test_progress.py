"""Slow work shows a line in a terminal and in a notebook, and nothing in a pipe."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

SCRIPT = """
import time
import numba
import bayesjoint as bj
from bayesjoint import progress
from bayesjoint.specifications.base import Specification

progress._DELAY = progress._INTERVAL = 0.01
fit = Specification.fit

def slowly(*arguments):
    kernel = lambda x: x + 1
    kernel.__module__ = "bayesjoint.progress"
    numba.njit(kernel)(1)
    for _ in progress.counted(range(2), 2, "refits"):
        time.sleep(0.1)
    return fit(*arguments)

Specification.fit = slowly
print(bj.JointBinary("preterm ~ age", bj.datasets.load("births")).fit().converged)
"""


@pytest.mark.slow
def test_a_pipe_gets_nothing():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_a_terminal_is_told_of_compiling_and_of_refits():
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    child = subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Reading fails once the child has ended.
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert child.communicate()[0] == b"True\n"
    assert b"Fitting: compiling, which happens only once after installing (0 s)" in shown
    assert b"Fitting: 1 of 2 refits" in shown


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_shows_the_line_and_clears_it():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SCRIPT)])
    shown = []

    class Watching(NotebookClient):
        def process_message(self, message, *rest):
            shown.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, *rest)

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    Watching(notebook).execute(env=os.environ | {"PATH": path})
    assert any(line.startswith("Fitting: 1 of 2 refits") for line in shown)
    assert "Fitting" not in str(notebook.cells[0].outputs)
