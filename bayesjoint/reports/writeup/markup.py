"""Filling the HTML templates. Every value is escaped, so users' text stays text."""

from functools import cache

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bayesjoint.errors import printable
from bayesjoint.reports.writeup.digits import columns_of, rows_of

_COLUMNS = {"se": "SE", "p_value": "p", "r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def _columns(table: pd.DataFrame) -> list[str]:
    names = (" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in columns_of(table))
    return [_COLUMNS.get(name, name.replace("_", " ")) for name in names]


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"rows": rows_of, "columns": _columns, "printable": printable}
    return environment


def rendered(template: str, **values: object) -> str:
    """Fill one of ``templates/``."""
    return _environment().get_template(template).render(values)
