"""Refusing, before anything is allocated, terms that could not be fitted."""

from bayesjoint.errors import InputError

#: The fit factors a dense matrix of this order many times.
MOST_COEFFICIENTS = 5000
MOST_GIGABYTES = 8


def check_size(term: str, width: int, dense_rows: int, cure: str) -> None:
    """Raise if a term has too many columns, or too many entries in the rows that it must store."""
    if width > MOST_COEFFICIENTS:
        raise InputError(f"{term} needs {width:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. {cure}")
    if (gigabytes := 8 * width * dense_rows / 1e9) > MOST_GIGABYTES:
        raise InputError(f"{term} needs a matrix of {gigabytes:.0f} GB; the limit is {MOST_GIGABYTES} GB. {cure}")
