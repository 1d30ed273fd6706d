"""A long text file is read in bulk, and must give just what reading each cell gives: the table, or the error."""

import numpy as np
import pandas as pd
import pytest

import bayesjoint as bj
from bayesjoint.data import tables

ROWS = 700
COLUMNS = {
    "whole": lambda rng: rng.integers(-99, 99, ROWS).astype(str),
    "short": lambda rng: rng.normal(size=ROWS).round(3).astype(str),
    "long": lambda rng: rng.normal(size=ROWS).astype(str),
    "tiny": lambda rng: [f"{x:.4e}" for x in 10 ** rng.uniform(-40, 10, ROWS)],
    "thousands": lambda rng: [f"{x:.3f}" for x in rng.uniform(1, 9, ROWS)],
    "gaps": lambda rng: rng.choice(["1", "2", "", "NA", "."], ROWS),
    "labels": lambda rng: rng.choice(["north", "south", '"a, b; c"', '"say ""no"""', "é"], ROWS),
    "truth": lambda rng: rng.choice(["True", "False"], ROWS),
    "codes": lambda rng: rng.choice(["01", "02", "10"], ROWS),
    "names": lambda rng: [f"P{number}" for number in range(ROWS)],
}
STRAY_CELLS = [
    *["007", "0.5", "-0", "+3", "1.234", '"1,5"', '"1,234"', "1e400", "inf", "-99", "12345678901234567", "1_000", "−2"],
    *[" 007", "7 ", "\t08", '"09"', '"4"', "", " ", "nan", "None", "null", "?", "refused", "TRUE", "0x1F", "1e", "1d5"],
    *['"open', 'in"side', '"a"b', '"a" ', '"two\nlines"', "1,2;3\t4", "Total", "\xa0"],
]
STRAY_LINES = ["", " ", "1", "# a note", "{blank}", "{blank}{separator}", "Total{blank}"]
OPTIONS = [{}, {}, {}, {"missing": [-99, "refused"]}, {"text": ["c0"]}, {"numbers": ["c0"]}, {"decimal": "."}]


def outcome(path, options):
    try:
        return bj.read_table(path, **options)
    except bj.InputError as error:
        return str(error)


def random_file(rng):
    separator = rng.choice([",", ",", ";", "\t"])
    cells = np.array([COLUMNS[kind](rng) for kind in rng.choice(list(COLUMNS), rng.integers(2, 5))], dtype=object).T
    if separator == ";" and rng.random() < 0.5:
        cells = np.char.replace(cells.astype(str), ".", ",").astype(object)
    for _ in range(rng.integers(3)):
        cells[rng.choice([0, 150, 400, 650, -1]), rng.integers(cells.shape[1])] = str(rng.choice(STRAY_CELLS))
    lines = [separator.join(f"c{j}" for j in range(cells.shape[1])), *map(separator.join, cells)]
    if rng.random() < 0.2:
        stray = rng.choice(STRAY_LINES).format(blank=separator * (cells.shape[1] - 1), separator=separator)
        lines.insert(rng.choice([0, 1, 300, 650, len(lines)]), stray)
    return rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n", "\n\n"])


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_reading_in_bulk_changes_nothing(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    path = tmp_path / "table.csv"
    in_bulk = []
    read_regular = tables.read_regular
    for _ in range(80):
        path.write_bytes(random_file(rng).encode())
        options = OPTIONS[rng.integers(len(OPTIONS))]
        monkeypatch.setattr(tables, "read_regular", lambda *given: in_bulk.append(read_regular(*given)) or in_bulk[-1])
        found = outcome(path, options)
        monkeypatch.setattr(tables, "read_regular", lambda *given: None)
        expected = outcome(path, options)
        if isinstance(expected, str):
            assert found == expected
        else:
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert sum(table is not None for table in in_bulk) > 30
