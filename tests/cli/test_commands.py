import csv
import io
import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso, LinearRegression

from sadmm_flwr import load_model


def write(path, header, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows] if header else rows)
    return path


@pytest.fixture
def numbers():
    generator = np.random.default_rng(0)
    features = generator.normal([10, 0, 500], [2, 1, 50], (200, 3))
    return np.column_stack([features, features @ [3, 0, -0.1] + generator.normal(0, 1, 200)])


@pytest.fixture
def table(tmp_path, numbers):
    return write(tmp_path / "all.csv", list("abcy"), numbers)


@pytest.fixture
def fit(sadmm):
    def run(*arguments):
        code, out, err = sadmm("fit", *arguments, "--json")
        assert code == 0, err
        return json.loads(out)

    return run


def column(output):
    return [row[0] for row in csv.reader(io.StringIO(output))]


def test_fit_gives_the_pooled_lasso_in_the_datas_units(fit, table, numbers, tmp_path):
    summary = fit(
        table, "--target", "y", "--l1", 20, "--split", "sorted", "--out", tmp_path / "out"
    )
    features, targets = numbers[:, :3], numbers[:, 3]
    deviations = numbers.std(axis=0, ddof=1)
    lasso = Lasso(20 * deviations[3] / 400, tol=1e-13).fit(features / deviations[:3], targets)
    model = load_model(tmp_path / "out")
    weights, intercept = model.coefficients()
    np.testing.assert_allclose(weights[0], lasso.coef_ / deviations[:3], atol=1e-5)
    assert (weights[0, 1], summary["status"], summary["rows"]) == (0, "converged", 200)
    assert intercept[0] == pytest.approx(lasso.intercept_, abs=1e-4)
    assert summary["metrics"]["r2"] == pytest.approx(
        lasso.score(features / deviations[:3], targets)
    )
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    history = list(csv.DictReader((tmp_path / "out" / "history.csv").read_text().splitlines()))
    assert len(history) == summary["rounds"]
    assert float(history[-1]["objective"]) == pytest.approx(summary["objective"])


def test_sites_may_order_and_spell_their_columns_differently(fit, table, numbers, tmp_path):
    files = [
        write(tmp_path / "1.csv", list("abcy"), numbers[:3]),
        write(tmp_path / "2.csv", ["Y ", " C", "B", "a"], [*numbers[3:, ::-1], ["NA", 1, 2, 3]]),
    ]
    summary = fit(*files, "--target", "y")
    assert summary["objective"] == pytest.approx(fit(table, "--target", "y")["objective"])
    assert [site["rows"] for site in summary["sites"].values()] == [3, 197]
    assert "dropped 1 of 198 rows" in summary["notes"][0]


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_categories_and_a_site_with_one_class(fit, sadmm, method, tmp_path):
    generator = np.random.default_rng(1)
    kinds, sizes = generator.choice(["x", "y", "z"], 150), generator.normal(size=150)
    labels = np.digitize(sizes + (kinds == "z") + generator.normal(0, 1, 150), [0, 1])
    rows = [
        [k, s, 1, ["low", "mid", "top"][n]] for k, s, n in zip(kinds, sizes, labels, strict=True)
    ]
    path = write(tmp_path / "t.csv", ["kind", "size", "same", "level"], rows)
    options = ["--split", "sorted", "--clients", 5, "--method", method, "--out", tmp_path / "out"]
    summary = fit(path, "--target", "level", *options)
    assert (summary["task"], summary["status"]) == ("classification", "converged")
    _, out, _ = sadmm("predict", tmp_path / "out", path, "--probabilities")
    header, *predicted = csv.reader(io.StringIO(out))
    assert header == ["level", "P(low)", "P(mid)", "P(top)"]
    hits = [ours[0] == row[3] for ours, row in zip(predicted, rows, strict=True)]
    assert np.mean(hits) == summary["metrics"]["accuracy"]
    # At the unpenalised optimum, the probabilities add up to the class counts.
    np.testing.assert_allclose(
        np.array(predicted)[:, 1:].astype(float).sum(0), np.bincount(labels), atol=1e-4
    )
    model = load_model(tmp_path / "out")
    frame = {"size": sizes, "Kind": kinds, "same": np.ones(150)}
    assert model.predict(frame).tolist() == [row[0] for row in predicted]


@pytest.mark.slow
def test_predict_reproduces_the_metrics(fit, sadmm, table, numbers, tmp_path):
    out = tmp_path / "out"
    summary = fit(table, "--target", "y", "--hidden", "3,2", "--rounds", 20, "--out", out)
    others = [
        write(tmp_path / "bare.csv", None, numbers[:, :3]),
        write(
            tmp_path / "mixed.csv",
            ["id", "C", "b", "a"],
            [[f"r{i}", *row[2::-1]] for i, row in enumerate(numbers)],
        ),
    ]
    for path in (table, *others):
        header, *values = column(sadmm("predict", out, path)[1])
        predicted = np.array(values, dtype=float)
        assert header == "y"
        assert np.mean((predicted - numbers[:, 3]) ** 2) == pytest.approx(summary["metrics"]["mse"])
    model = load_model(out)
    layers = [torch.nn.Linear(3, 3), torch.nn.Sigmoid(), torch.nn.Linear(3, 2), torch.nn.Sigmoid()]
    module = torch.nn.Sequential(*layers, torch.nn.Linear(2, 1)).double()
    module.load_state_dict(model.state_dict())
    outputs = module(torch.tensor(model.transform(numbers[:, :3]))).detach().numpy()
    np.testing.assert_allclose(model.decode(outputs), predicted)


def test_held_out_rows_take_no_part_in_training(fit, table, numbers):

    summary = fit(table, "--target", "y", "--holdout", 0.2)
    held = np.isin(range(200), np.random.default_rng([0, 200]).permutation(200)[:40])
    model = LinearRegression().fit(numbers[~held, :3], numbers[~held, 3])
    assert (summary["rows"], summary["test_rows"]) == (160, 40)
    assert summary["test_metrics"]["r2"] == pytest.approx(
        model.score(numbers[held, :3], numbers[held, 3])
    )
    assert [s["test_rows"] for s in summary["sites"].values()] == held.reshape(4, -1).sum(
        1
    ).tolist()


def test_users_text_stays_text(sadmm, tmp_path):
    labels = ["=cmd()", "<script>alert(1)</script>\x1b[31m"]
    rows = [[i, labels[i % 3 == 0]] for i in range(12)]
    path = write(tmp_path / "[red]t.csv", ["<img src=x>", "@[bold]\x1b[2J"], rows)
    fitted = sadmm("fit", path, "--target", -1, "--l2", 1, "--out", tmp_path / "out")
    predicted = sadmm("predict", tmp_path / "out", path, "--probabilities")
    assert fitted[0] == predicted[0] == 0
    assert "\x1b" not in "".join(fitted[1:] + predicted[1:])
    assert "@[bold]" in fitted[1]
    assert {"'=cmd()", "'@[bold]\\x1b[2J"} <= set(column(predicted[1]))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "&lt;img src=x&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.csv --target y", "cannot read missing.csv"),
        ("all.csv --target z", "no column 'z'; it has 'a', 'b', 'c', 'y'"),
        ("all.csv --target 9", "none at position 9"),
        ("all.csv --target y --rho 0", "rho"),
        ("all.csv --target y --rho x", "rho"),
        ("all.csv --target y --l1 nan", "l1"),
        ("all.csv --target y --hidden 0", "hidden"),
        ("all.csv --target y --hidden 5 --model linear", "no hidden layers"),
        ("all.csv --target y --hidden 9000,9000", "limit is 2,000,000"),
        ("all.csv --target y --hidden 2000 --method newton", "use the method sadmm"),
        ("all.csv --target y --clients 0", "clients"),
        ("all.csv --target y --clients 500", "too few"),
        ("all.csv --target y --holdout 1", "holdout"),
        ("all.csv --target y --task classification --clients 1", "is this a regression"),
        ("all.csv --target y --ignore y", "cannot be left out"),
        ("all.csv --target y --encoding hex", "unknown encoding"),
        ("all.csv --target y --method sgd", "invalid choice"),
        ("all.csv --target y --resume", "--out"),
        ("all.csv --target y --resume --out new", "no checkpoint"),
        ("all.csv --target y --out all.csv", "cannot write"),
        ("all.csv all.csv --target y", "twice"),
        ("all.csv fewer.csv --target y", "'fewer.csv' lacks the column(s) 'c'"),
        ("all.csv words.csv --target y", "numbers at 'all.csv' and text at 'words.csv'"),
        ("fewer.csv --target y", "is constant"),
    ],
)
def test_errors_are_one_line(sadmm, table, arguments, cause, monkeypatch):
    monkeypatch.chdir(table.parent)
    write(Path("fewer.csv"), list("aby"), [[1, 2, 0.5], [2, 1, 0.5]])
    write(Path("words.csv"), list("abcy"), [[1, 2, "u", 0.5], [2, 1, "v", 1.5]])
    code, out, err = sadmm("fit", *arguments.split())
    assert (code != 0, out, err.count("\n")) == (True, "", 1)
    assert cause in err


def test_a_result_is_replaced_only_when_asked(fit, sadmm, table, tmp_path):
    arguments = [table, "--target", "y", "--out", tmp_path / "out"]
    fit(*arguments)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    for more, cause in [
        ([], "--overwrite"),
        (["--resume", "--l1", 3], "l1 was 0.0"),
        (["--resume", "--clients", 3], "other data"),
        (["--resume", "--holdout", 0.1], "holdout was 0.0"),
        (["--overwrite", "--ignore", "q"], "no column 'q'"),
        (["--overwrite", "--method", "newton", "--hidden", 2000], "use the method sadmm"),
    ]:
        assert cause in sadmm("fit", *arguments, *more)[2]
    assert before == {path: path.read_bytes() for path in before}
    assert fit(*arguments, "--overwrite", "--l1", 1e5)["nonzero_parameters"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_fit_resumes(fit, table, tmp_path, sign):
    arguments = [table, "--target", "y", "--l1", "5", "--rho", "10", "--rounds", "3000"]
    out = tmp_path / "out"
    command = [sys.executable, "-m", "sadmm_flwr", "fit", *arguments, "--out", out]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (out / "checkpoint.npz").exists():
            time.sleep(0.02)
        process.send_signal(sign)
        assert b"Traceback" not in process.communicate()[1]
    assert not (out / "model.npz").exists()
    resumed, unbroken = fit(*arguments, "--out", out, "--resume"), fit(*arguments)
    assert resumed["objective"] == pytest.approx(unbroken["objective"], rel=1e-8)
    assert (resumed["status"], resumed["rounds"]) == ("converged", unbroken["rounds"])


def test_the_uci_files_work_as_they_are(fit, shared):
    sheet = fit(shared / "data" / "Folds5x2_pp.xlsx", "--target", "PE")
    assert sheet["metrics"] == fit(shared / "data" / "ccpp.csv", "--target", "PE")["metrics"]
    assert "'Sheet1'" in sheet["notes"][0]
    robot = fit(shared / "data" / "sensor_readings_4.csv", "--target", -1, "--rounds", 30)
    assert (robot["task"], robot["rows"]) == ("classification", 5456)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_demo(sadmm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, err = sadmm("demo")
    assert (code, out.count("converged"), out.count("not Algorithm 1")) == (0, 3, 3)
    assert "warning" not in err
    assert "Calibration" in (tmp_path / "sadmm-demo.html").read_text(encoding="utf-8")
    assert json.loads(sadmm("demo", "--json")[1])["metrics"]["accuracy"] > 0.98
