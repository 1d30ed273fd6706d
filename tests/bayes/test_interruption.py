import subprocess
import sys

import pytest

SCRIPT = """
import itertools, os, signal
import bayesjoint as bj
from bayesjoint.estimation.objective import LogLikelihood

calls, score = itertools.count(), LogLikelihood.score

def counted(*arguments):
    if next(calls) == 5000:
        os.kill(os.getpid(), signal.SIGINT)
    return score(*arguments)

LogLikelihood.score = counted
signal.signal(signal.SIGINT, signal.default_int_handler)
model = bj.JointBinary("preterm ~ smoker", bj.datasets.load("births"))
posterior = model.sample(200_000, tune=100, chains=1, random_seed=0, progressbar=False)
print(posterior.to_idata(log_likelihood=False)["posterior"].sizes["draw"])
print((posterior.coefficients() - model.fit().coefficients())["estimate"].abs().max())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_keeps_the_draws_so_far():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr
    draws, gap = map(float, done.stdout.split())
    assert "Sampling was interrupted" in done.stderr
    assert 100 < draws < 200_000
    assert gap < 0.03
