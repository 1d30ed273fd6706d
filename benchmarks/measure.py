"""Time one case in a process of its own, so that the peak memory is that case's. Linux only."""

import json
import re
import subprocess
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path

from cases import Case


def measure(case: Case) -> dict[str, float]:
    """Give the ``first`` and the best warm ``seconds``, the peak ``megabytes``, and the fit's ``aic``."""
    command = [sys.executable, __file__]
    return json.loads(
        subprocess.run(command, input=json.dumps(asdict(case)), text=True, stdout=subprocess.PIPE, check=True).stdout
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, times = Case(**json.load(sys.stdin)), []
    data = case.load()
    while len(times) < 2 or sum(times[1:]) < 3:
        start = time.perf_counter()
        fit = case.run(data)
        times.append(time.perf_counter() - start)
        aic, converged = fit.aic, fit.converged
        del fit
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    print(
        json.dumps(
            {"first": times[0], "seconds": min(times[1:]), "megabytes": peak, "aic": aic, "converged": converged}
        )
    )
