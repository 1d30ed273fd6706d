import gc
import hashlib
import html
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesjoint as bj
from bayesjoint.cli import app, main
from tests.support import ROOT


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def model_file(folder, text):
    (folder / "model.toml").write_text(text, encoding="utf-8")
    return folder / "model.toml"


#: These data really have the fault, and their model files say so.
DOUBTS = {"nhanes": "Dropped 745", "poisson": "overdispersed", "three_level": "Laplace's approximation is poor"}


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem)
def test_every_model_file_fits_by_name_and_writes_its_report(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / path.stem).mkdir()  # An earlier run's output must not hide the example.
    result = run("fit", path.stem, "--output", tmp_path, "--force", "--no-plots")  # .ci/wheel draws them all.
    assert result.exit_code == 0, result.output
    warned = [line for line in result.stderr.splitlines() if line.startswith("Warning")]
    assert len(warned) == (path.stem in DOUBTS)
    assert all(DOUBTS[path.stem] in line for line in warned)
    assert (tmp_path / "summary.txt").read_text(encoding="utf-8") == result.stdout
    assert list(tmp_path.glob("*.csv"))
    assert max(map(len, result.stdout.splitlines())) <= 100


def test_the_examples_are_listed_and_one_is_a_file_to_start_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listed = [line.split()[0] for line in run("examples").stdout.splitlines() if line[:1].islower()]
    assert listed == sorted(path.stem for path in (ROOT / "models").glob("*.toml"))
    (tmp_path / "births").write_text(run("examples", "sleep").stdout, encoding="utf-8")
    assert run("fit", "births").stdout == run("fit", "sleep").stdout  # The user's own file comes first.
    for command in ("examples", "fit"):
        assert "Did you mean 'sleep'" in run(command, "slep").stderr


def test_the_report_keeps_the_model_file_and_the_data_files_checksum_and_warnings(tmp_path, births):
    words = np.where(births["smoker"], "fumeuse régulière, déjà âgée", "n'a jamais fumé, très éloignée")
    births.assign(smoker=words).to_csv(tmp_path / "data.csv", index=False, encoding="cp1252")
    path = model_file(
        tmp_path, '# My <own> note\nmodel = "JointBinary"\ndata = "data.csv"\nformulas = "preterm ~ smoker"'
    )
    (warning,) = run("fit", path, "--output", tmp_path / "first", "--no-plots").stderr.splitlines()[:-1]
    run("summary", tmp_path / "first" / "result.nc", "--output", tmp_path / "second", "--no-plots")
    page, again = ((tmp_path / name / "report.html").read_text(encoding="utf-8") for name in ("first", "second"))
    assert page == again
    assert path.read_text() in html.unescape(page)
    assert hashlib.sha256((tmp_path / "data.csv").read_bytes()).hexdigest() in page
    assert warning.removeprefix("Warning: ") in html.unescape(page)


def test_the_births_report_has_the_tables_and_plots(tmp_path):
    run("fit", ROOT / "models" / "births.toml", "--output", tmp_path)
    assert list(pd.read_csv(tmp_path / "dependence.csv")["estimate"]) == pytest.approx(
        [0.8752, 0.7034, 0.8084], abs=1e-3
    )
    assert (tmp_path / "smooths.png").read_bytes().startswith(b"\x89PNG")
    refused = run("fit", ROOT / "models" / "births.toml", "--output", tmp_path)
    assert refused.exit_code == 2
    assert "--force" in refused.stderr


def test_data_are_found_beside_the_model_file_or_by_the_flag(tmp_path, births):
    births.head(500).to_csv(tmp_path / "some.csv", index=False)
    births.head(700).to_csv(tmp_path / "more.csv", index=False)
    path = model_file(
        tmp_path,
        'model = "JointBinary"\ndata = "some.csv"\nformulas = "preterm ~ s(age)"\n[fit]\nsmoothing = "reml"',
    )
    assert "500 rows" in run("fit", path).stdout
    assert "REML" in run("fit", path).stdout
    assert "700 rows" in run("fit", path, "--data", tmp_path / "more.csv").stdout
    assert "NUTS: 4 chains of 1,000 draws" in run("fit", path, "--sample").stdout


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('formulas = "preterm ~ agee"', "Did you mean 'age'"),
        ('formulas = "preterm ~ age"\nlink = "logit"', "unknown key 'link'. Did you mean 'links'"),
        (
            'formulas = "preterm ~ age"\n[sample]\ndrawz = 3',
            "[sample]: unknown key 'drawz'. Did you mean 'draws'",
        ),
        ("", "the key 'formulas' is required"),
        ("formulas = preterm", "not valid TOML"),
    ],
)
def test_bad_input_gets_one_line_and_no_traceback(tmp_path, lines, message):
    result = run("fit", model_file(tmp_path, f'model = "JointBinary"\ndata = "births"\n{lines}'))
    assert result.exit_code == 2
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_a_fit_that_does_not_converge_has_its_own_exit_code(tmp_path, births):
    births.assign(copy=births["preterm"]).to_csv(tmp_path / "data.csv", index=False)
    result = run("fit", model_file(tmp_path, 'model = "JointBinary"\ndata = "data.csv"\nformulas = "preterm ~ copy"'))
    assert result.exit_code == 3
    assert "preterm: copy" in result.stderr


def test_summary_and_predict_read_a_saved_result(tmp_path, births):
    fitted = run("fit", ROOT / "models" / "births.toml", "--output", tmp_path, "--no-plots")
    saved = tmp_path / "result.nc"
    assert run("summary", saved).stdout == fitted.stdout
    births.head(7).to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    command = ["predict", saved, tmp_path / "new.csv", "--kind", "joint", "--output", tmp_path / "joint.csv"]
    assert run(*command).exit_code == 0
    found = pd.read_csv(tmp_path / "joint.csv", index_col="row")
    assert found.to_numpy() == pytest.approx(bj.load(saved).predict(births.head(7), kind="joint").to_numpy())
    assert "--force" in run(*command).stderr
    assert "--time does not apply" in run("predict", saved, tmp_path / "new.csv", "--time", 1).stderr
    assert "not a saved bayesjoint result" in run("summary", tmp_path / "new.csv").stderr


def test_users_text_stays_text(tmp_path, births):
    labels = ["a", "<script>alert(1)</script>", "=HYPERLINK(1)", "$\\frac{$", "\x1b[31mred"]
    births.assign(group=[labels[row % 5] for row in range(len(births))]).to_csv(tmp_path / "data.csv", index=False)
    lines = """model = "JointBinary"\ndata = "data.csv"\nformulas = "preterm ~ group + s(age, by=group, k=4)" """
    result = run("fit", model_file(tmp_path, lines), "--output", tmp_path / "out")
    assert result.exit_code == 0, result.output
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert 'src="data:image/png' in page
    assert "\x1b" not in result.stdout


def test_data_may_be_a_parquet_folder(tmp_path, births):
    births.to_parquet(tmp_path / "parts", partition_cols=["age"])
    lines = 'model = "JointBinary"\nformulas = "preterm ~ age"\ndata = '
    expected = run("fit", model_file(tmp_path, lines + '"births"')).stdout
    assert run("fit", model_file(tmp_path, lines + '"parts"')).stdout == expected


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "cp932", "ascii"])
def test_every_command_prints_to_a_code_page_that_lacks_a_letter(tmp_path, births, monkeypatch, code_page):
    def printed(*arguments):
        streams = [io.TextIOWrapper(io.BytesIO(), code_page, write_through=True) for _ in range(2)]
        monkeypatch.setattr(sys, "stdout", streams[0])
        monkeypatch.setattr(sys, "stderr", streams[1])
        monkeypatch.setattr(sys, "argv", ["bayesjoint", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, b"".join(stream.buffer.getvalue() for stream in streams).decode(code_page)

    monkeypatch.setattr(gc, "freeze", lambda: None)
    births.rename(columns={"preterm": "wcześniak"}).to_csv(tmp_path / "data.csv", index=False)
    path = model_file(tmp_path, 'model = "JointBinary"\ndata = "data.csv"\nformulas = "wcześniak ~ age"')
    saved = tmp_path / "out" / "result.nc"
    for status, *arguments in [
        (0, "fit", path, "--output", tmp_path / "out", "--no-plots"),
        (0, "summary", saved),
        (0, "predict", saved, tmp_path / "data.csv"),
        (2, "summary", "wcześniak.nc"),
    ]:
        code, text = printed(*arguments)
        assert code == status
        assert r"wcze\u015bniak" in text


def test_the_command_fits_without_compilation(tmp_path, births):
    births.head(150).to_csv(tmp_path / "data.csv", index=False)
    path = model_file(tmp_path, 'model = "JointBinary"\ndata = "data.csv"\nformulas = ["preterm ~ age", "smoker ~ 1"]')
    command = [sys.executable, "-c", "from bayesjoint.cli import main; main()", "fit", path]
    plain = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert (plain.stderr, plain.stdout) == ("", run("fit", path).stdout)


@pytest.mark.parametrize("command", ["fit", "summary", "predict"])
def test_a_missing_argument_is_named(command):
    result = run(command)
    assert result.exit_code == 2
    assert "Missing argument" in result.stderr
