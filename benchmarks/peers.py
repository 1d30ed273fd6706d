"""Fit the same models with bayesjoint and with GJRM, lme4 and glmmTMB, one after the other on all cores.

usage: python benchmarks/peers.py [NAME_PREFIX ...]

Times are warm, and include building the model. A peer that is not installed is reported and skipped.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from cases import Case, all_cases
from common import show
from measure import measure


def run_peer(case: Case, data: pd.DataFrame, package: str, call: str) -> dict[str, float] | None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_csv(folder / "data.csv", index=False)
        task = {"package": package, "call": call, "data": str(folder / "data.csv"), "factors": case.factors()}
        for lists in case.arguments.get("neighbors", {}).values():
            task["neighbors"] = json.dumps(lists)
        (folder / "task.json").write_text(json.dumps(task))
        command = ["Rscript", Path(__file__).with_name("peer.R"), folder / "task.json"]
        done = subprocess.run(command, capture_output=True, text=True, check=False) if shutil.which("Rscript") else None
    if done is None or done.returncode:
        print(package, "is not installed" if done is None or done.returncode == 3 else f"failed: {done.stderr[-300:]}")
        return None
    return json.loads(done.stdout.strip().splitlines()[-1])


def agreement(case: Case, ours: dict[str, float], theirs: dict[str, float], package: str) -> str:
    """Compare by AIC. Penalized fits choose their own smoothness, so ours need only be no worse."""
    if case.fit.get("method") == "quadrature" and "trials" in case.arguments:
        return "lme4 omits constants"
    gap = ours["aic"] - theirs["aic"]
    penalized = any(mark in str(case.arguments) for mark in ("s(", "correlation_prior"))
    # lme4's Laplace likelihood uses a loosely converged mode, and is off in the first decimal.
    agrees = gap < 3 if penalized else abs(gap) < (1 if package == "lme4" else 0.02)
    return f"{gap:+.2f}" + ("" if agrees and ours["converged"] else " DISAGREES")


if __name__ == "__main__":
    rows = []
    for name, case in all_cases().items():
        if not name.startswith(tuple(sys.argv[1:] or [""])):
            continue
        if (data := case.load()) is None:
            print(f"{name}: set BAYESJOINT_REFERENCE_DATA to the folder of {case.data}.csv")
            continue
        ours = measure(case)
        for package, call in case.peers().items():
            if theirs := run_peer(case, data, package, call):
                times = {
                    "peer s": float(theirs["seconds"]),
                    "ours s": ours["seconds"],
                    "ratio": round(theirs["seconds"] / ours["seconds"]),
                }
                memory = {"peer MB": round(theirs["megabytes"]), "ours MB": round(ours["megabytes"])}
                rows.append(
                    {
                        "case": name,
                        "peer": package,
                        **times,
                        **memory,
                        "AIC gap": agreement(case, ours, theirs, package),
                    }
                )
                print(rows[-1], file=sys.stderr, flush=True)
    if rows:
        show("Against R", pd.DataFrame(rows).set_index("case"))
    sys.exit(any("DISAGREES" in row["AIC gap"] for row in rows))
