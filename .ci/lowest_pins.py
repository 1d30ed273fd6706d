"""Print a pin at the declared lower bound of each dependency that a user can install."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["files"]]:
    bounded = re.match(r"([^<>=]+)>=([^,]+)", requirement)
    if not bounded:
        raise SystemExit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
    print(f"{bounded[1]}=={bounded[2]}")
