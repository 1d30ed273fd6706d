import subprocess
import sys

import pytest

SCRIPT = """
import os, signal, threading
import bayesjoint as bj

signal.signal(signal.SIGINT, signal.default_int_handler)
model = bj.JointBinary("preterm ~ smoker + age + gained", bj.datasets.load("births"))
model.sample(10, tune=10, progressbar=False)  # So that the interrupt finds the chains running, not compiling.
threading.Timer(2, os.kill, [os.getpid(), signal.SIGINT]).start()
posterior = model.sample(2_000_000, tune=100, chains=2, random_seed=0, progressbar=False)
print(posterior.to_idata(log_likelihood=False)["posterior"].sizes["draw"])
print((posterior.coefficients() - model.fit().coefficients())["estimate"].abs().max())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_keeps_the_draws_so_far():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr
    draws, gap = map(float, done.stdout.split())
    assert "Sampling was interrupted" in done.stderr
    assert 100 < draws < 2_000_000
    assert gap < 0.05
