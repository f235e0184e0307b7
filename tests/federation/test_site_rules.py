"""These tests check what a coordinator's options can and cannot get out of a remote site."""

import hashlib
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from flwr.app import Context, Message, Metadata, RecordDict

from sadmm_flwr import InputError, SADMMError, describe, fit, table_client
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.network import envelope
from sadmm_flwr.federation.network.answering import AuditedApp
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.federation.site.rules import Rules, load_rules
from sadmm_flwr.federation.site.source import TableSource
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.fit import job
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.queries.query import ANSWER, JOB, SumQuery
from sadmm_flwr.studies.queries.summary import Summarize
from tests.support.studies import INPUTS, by_site, study, write

FRAME = study()
TABLE = FRAME[[*INPUTS, "ill"]]
# A test of several masked runs in a row takes long.
PLAIN_AND_MASKED = [False, pytest.param(True, marks=pytest.mark.slow)]


def ask(client, target="ill", **options):
    """Return the metrics with which a client answers a request for its summary."""
    options = parse_options(FitOptions, options | {"target": target})
    return client.fit([], {JOB: job.job_of(options).encode()} | Summarize().config())[2]


def refusal(client, **options):
    return ask(client, **options).get("sadmm-error", "")


def run(clients, **options):
    options = parse_options(FitOptions, {"target": "ill"} | options)
    return simulated.run(
        lambda sites: job.fit(ConsentingFederation(sites, job.job_of(options)), options), clients
    )


@pytest.fixture
def joined(tmp_path):
    def make(frame=TABLE, name="a", **rules):
        frame.to_csv(path := tmp_path / f"{name}.csv", index=False)
        (state := tmp_path / name).mkdir(exist_ok=True)
        return TableSite(name, Guard(TableSource(name, path, {}, Rules(**rules)), state), log=state)

    return make


@pytest.fixture
def trio(joined):
    """Give a function that makes a frame's sites, of which the first has the given rules."""

    def make(frame, *columns, **rules):
        sites = by_site(frame, *columns).items()
        return [joined(rows, name, **({} if k else rules)) for k, (name, rows) in enumerate(sites)]

    return make


def log(state):
    return [json.loads(line) for line in (state / "audit.jsonl").read_text().splitlines()]


def planted(values, others=0):
    """Return a column that has `values` in the first rows of the site s0."""
    column = pd.Series(others, FRAME.index, dtype=object)
    column[FRAME.index[FRAME.site == "s0"][: len(values)]] = values
    return column


def stock(path, run_config=None, **node):
    node |= {"data": str(path)} if path else {}
    return table_client(Context(1, 1, node, RecordDict(), run_config or {}))


@pytest.mark.parametrize(
    "options", [{"task": "classification", "target": "id"}, {"categorical": "id"}]
)
@pytest.mark.parametrize("rows", [8, 15, 60])
def test_an_id_does_not_leave_as_labels_or_levels(options, rows, tmp_path):
    TABLE[:rows].assign(id=np.arange(rows) * 7 + 880011).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    reply = ask(stock(path), **options)
    assert "sadmm-error" in reply and "8800" not in str(reply)


def test_a_row_does_not_leave_as_the_header(tmp_path):
    TABLE.assign(age=FRAME.age + 0.4711).to_csv(
        path := tmp_path / "a.csv", index=False, header=False
    )
    for target in ("-1", "nothing"):
        reply = ask(stock(path), target, header="yes")
        assert "may be data" in reply["sadmm-error"] and "4711" not in str(reply)


def test_holdouts_and_seeds_cannot_be_differenced(tmp_path):
    TABLE.to_csv(path := tmp_path / "a.csv", index=False)
    draws = [(share, seed) for share in (0.005, 0.01, 0.2, 0.205, 0.21) for seed in (0, 1)]
    summaries = [json.loads(ask(stock(path), holdout=h, seed=s)[ANSWER]) for h, s in draws]
    seen = sorted({(s["columns"][0]["present"], s["columns"][0]["mean"]) for s in summaries})
    assert np.diff([rows for rows, _ in seen] + [len(TABLE)]).min() >= 3


def test_a_hidden_sheet_stays_hidden(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, hidden := book.create_sheet("names")):
        for row in [list(TABLE), *TABLE.to_numpy().tolist()]:
            sheet.append(row)
    hidden.sheet_state = "hidden"
    book.save(path := tmp_path / "a.xlsx")
    assert "has no sheet" in refusal(stock(path), sheet="names")
    assert "names" not in refusal(stock(path), sheet="other")
    assert refusal(stock(path, sheet="names")) == ""


def test_a_run_cannot_name_a_real_nodes_file(tmp_path):
    TABLE.to_csv(path := tmp_path / "private.csv", index=False)
    client = stock(None, {"data": str(path)}, **{"partition-id": 0, "num-partitions": 1})
    assert "names no table" in refusal(client)


@pytest.mark.parametrize("option", ["na", "recode"])
def test_codes_cannot_single_out_a_row(option, tmp_path):
    TABLE.assign(dose=np.arange(len(TABLE)) + 0.5).to_csv(path := tmp_path / "a.csv", index=False)
    code = {"na": "dose=7.5", "recode": "dose:7.5=1000"}[option]
    assert "meets fewer than 3 rows" in refusal(stock(path), **{option: code})


def test_two_choices_of_rows_may_not_differ_by_one(joined):
    client = joined(TABLE.assign(dose=FRAME.dose.where(FRAME.index != 7)))
    assert not refusal(client)
    assert "differ from an earlier run's" in refusal(client, errors="model")


@pytest.mark.parametrize(
    ("frame", "rules", "options", "cause"),
    [
        (TABLE[:9], {}, {}, "min_rows: it needs 10 training rows"),
        (TABLE.assign(arm=["rare"] * 2 + ["usual"] * 238), {}, {}, "min_count: .* 'arm' has fewer"),
        (TABLE.assign(flag=[1] + [0] * 239), {}, {}, "min_count: .* 'flag' .*--ignore flag"),
        (TABLE.assign(lab=[1.5, 2.5] + [None] * 238), {}, {}, "min_count: .* 'lab'"),
        (TABLE.assign(lab=[1.5] * 4 + [2.5] * 236), {"min_count": 5}, {}, "'lab' has fewer than 5"),
        (TABLE, {}, {"hidden": [20]}, "max_parameters_per_row: .*smaller model"),
        (TABLE, {"targets": ["smoker"]}, {}, "not allow the target 'ill'.*choose one of smoker"),
        (TABLE, {"columns": ["age", "dose"]}, {}, "not allow a column.*offers are 'age', 'dose'"),
        (TABLE, {"methods": ["sadmm"]}, {"method": "newton"}, "not allow the method newton"),
        (TABLE, {"methods": ["sadmm"]}, {"errors": "model"}, "--errors"),
        (TABLE, {"require_masking": True}, {}, "require_masking: .*pass --secure"),
    ],
)
def test_the_rules_refuse(frame, rules, options, cause, joined, tmp_path):
    with pytest.raises(SADMMError, match=cause) as raised:
        run([joined(frame, **rules)], **options)
    assert "'rare'" not in str(raised.value)
    assert not any(line["sent"].keys() - {"greeting"} for line in log(tmp_path / "a"))


def test_columns_that_are_not_allowed_are_not_even_named(joined):
    client = joined(columns=["age", "dose", "ill"])
    assert "smoker" not in str(ask(client)) + str(ask(client, "nothing"))
    assert run([client]).model.input_names == ["age", "dose"]


def test_no_released_count_rests_on_fewer_than_three_rows(joined):
    score = run([joined(TABLE[:40])]).scores["a"]["train"]
    counts = np.concatenate([score["bins"].ravel(), score["confusion"].ravel(), score["classes"]])
    assert score["bins"].sum() == 40 and counts[counts > 0].min() >= 3


NOISE = np.random.default_rng(0).normal(size=len(FRAME))


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("column", "options"),
    [
        (planted([1]), {"recode": "z:0=2"}),
        (planted([50], 5), {}),
        (planted([50, -40], 5), {}),
        (planted([50], 5) + NOISE / 100, {}),
        (planted([50, 60], 5) + NOISE / 100, {}),
        (FRAME.age + planted([1]), {}),
        (FRAME.age + planted([1e-5]), {}),
        (planted([1e6], 1) + NOISE**2, {"weights": "z"}),
        (planted(["odd"], "usual"), {}),
    ],
)
def test_no_column_sets_a_row_apart_whatever_its_values(column, options, secure):
    sites = by_site(FRAME.assign(z=column.infer_objects()), "z", "amount")
    with pytest.raises(
        SADMMError, match="site 's0': refused by its rule min_count: .*'z'"
    ) as raised:
        fit(sites, "amount", rules="default", secure=secure, **options)
    assert "odd" not in str(raised.value)


def test_a_level_of_one_site_is_not_hidden_by_the_masks(trio):
    sites = trio(FRAME.assign(sex=FRAME.index % 2), "sex", "ill", require_masking=True)
    assert run(sites, secure=True, categorical="sex").status == "converged"
    with pytest.raises(SADMMError, match="site 's0'.*require_masking: fewer than 3 sites.*'sex'"):
        run(sites, secure=True, categorical="sex", recode="s0:sex:0=f,1=m")
    with pytest.raises(SADMMError, match="site 's0'.*require_masking: .*own sums"):
        run(sites, secure=True, recode="s0:sex:0=2")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("secure", PLAIN_AND_MASKED)
def test_runs_with_and_without_a_site_do_not_unmask_it(order, secure, trio):
    sites = trio(study(sites=4), "ill", require_masking=True)
    (first, masked), (second, also) = [(sites, True), (sites[1:], secure)][::order]
    assert run(first, secure=masked).status == "converged"
    with pytest.raises(SADMMError, match="require_masking: .*earlier"):
        run(second, secure=also)
    assert run(first, secure=masked, errors="model").status == "converged"


def test_only_a_site_that_relied_on_the_masks_cannot_be_left_out(tmp_path):
    frame = study(sites=4)
    sites = by_site(frame.assign(site=["tiny"] * 2 + [*frame.site[2:]]), "amount")
    options = {"rules": "default", "state": tmp_path, "secure": True}
    assert fit(sites, "amount", **options).status == "converged"
    assert "without the site(s) 's1'" in fit(sites, "amount", without="s1", **options).notes[0]
    with pytest.raises(SADMMError, match="earlier masked run had the site.s. 'tiny'"):
        fit(sites, "amount", without=["s1", "tiny"], **options)
    with pytest.raises(SADMMError, match="site 'tiny'.*min_rows(?!.*--without)"):
        fit(sites, "amount", **options | {"secure": False})


def test_a_new_export_of_the_other_files_does_not_unmask_a_site(trio, tmp_path):
    sites = trio(study(sites=4), "ill", require_masking=True)
    assert run(sites, secure=True).status == "converged"
    for path in tmp_path.glob("s[123].csv"):
        path.write_text(path.read_text() + "\n")
    with pytest.raises(SADMMError, match="sites 's1', 's2', 's3': .*earlier masked run had"):
        run(sites[1:], secure=True)


@pytest.mark.parametrize("secure", PLAIN_AND_MASKED)
@pytest.mark.parametrize(
    "formulas",
    [
        ["I(amount * (z == 0)) ~ amount"],
        ["amount ~ smoker", "dose ~ ifelse(z == 1, 0, amount)"],
        [f"I(amount * ({rows})) ~ dose" for rows in ("age > 50", "age <= 50 | z == 1", "age > 0")],
        ["amount ~ old", "I(old - z) ~ amount"],
    ],
)
def test_no_row_can_be_had_from_inputs_and_outcomes_together(formulas, secure, tmp_path):
    z = planted([1]).astype(int)
    frame = FRAME.assign(z=z, age=FRAME.age.where(z == 0, 60), old=1 * (FRAME.age > 50) | z)
    sites = by_site(frame, "amount", "z", "old")
    options = {"rules": "default", "state": tmp_path, "secure": secure, "task": "regression"}
    for formula in formulas[:-1]:
        assert fit(sites, formula=formula, **options).status == "converged"
    with pytest.raises(SADMMError, match="site 's0': .*single out a row"):
        fit(sites, formula=formulas[-1], **options)


def test_a_described_column_is_not_had_again_without_one_row(tmp_path):
    sites = by_site(FRAME.assign(z=planted([1]).astype(int)), "amount", "z")
    describe(sites, columns="amount", rules="default", state=tmp_path)
    with pytest.raises(SADMMError, match="site 's0': .*single out a row"):
        fit(sites, formula="dose ~ ifelse(z == 1, 0, amount)", rules="default", state=tmp_path)


def test_a_target_that_returns_as_an_input_does_not_unmask_a_site(trio):
    sites = trio(FRAME.assign(died=FRAME.index % 2), "died", "amount", require_masking=True)
    assert run(sites, secure=True, target="died").status == "converged"
    with pytest.raises(SADMMError, match="site 's0'.*own sums"):
        run(sites, secure=True, target="amount", recode="s0:died:1=0")


def test_a_rare_cell_of_an_interaction_is_refused_before_any_figure_leaves(tmp_path):
    turn = FRAME.groupby("site").cumcount()
    sites = by_site(FRAME.assign(a=turn % 3, b=(turn % 6 > 3) | (turn == 0)), "amount", "a", "b")
    with pytest.raises(SADMMError, match="'factor.a.:b'.*drop that term"):
        fit(sites, formula="amount ~ factor(a) * b", rules="default", state=tmp_path)
    assert "summarize" not in {line["request"] for site in tmp_path.iterdir() for line in log(site)}


@pytest.mark.slow
def test_small_sites_and_rare_levels_take_part_under_masks(joined, tmp_path):
    frame = FRAME[:60].assign(site=np.arange(60) // 2, chol=(200 + 20 * NOISE[:60]).round())
    frame.loc[[0, 10, 20], "arm"] = "rare"
    theirs = smf.ols("chol ~ age + dose + arm + smoker", frame).fit()
    options = {"site_column": "site", "rules": "default", "errors": "model"}
    with pytest.raises(SADMMError, match="min_rows: .*pass --secure"):
        fit(frame[[*INPUTS, "site", "chol"]], "chol", **options)
    ours = fit(frame[[*INPUTS, "site", "chol"]], "chol", secure=True, **options)
    (row,) = (row for row in ours.table() if row["term"] == "arm = rare")
    assert row["estimate"] == pytest.approx(theirs.params["arm[T.rare]"])
    sites = [
        joined(FRAME[k::3][:8][["dose", "amount"]], str(k), pooled_counts=bool(k)) for k in range(3)
    ]
    with pytest.raises(SADMMError, match="site '0': refused by its rule min_rows"):
        run(sites, target="amount", secure=True)


@pytest.mark.slow
def test_the_lung_study_over_its_institutions(shared, tmp_path):
    """R: coxph(Surv(time, status) ~ age + sex + strata(inst), lung), and then with wt.loss."""
    options = {"site_column": "inst", "rules": "default", "state": tmp_path, "secure": True}
    for inputs, estimates, errors in (
        (["age", "sex"], [0.0192048983, -0.4923515187], [0.00987322481, 0.18156342931]),
        (
            ["age", "sex", "wt.loss"],
            [0.02353495, -0.51603555, -0.00169838],
            [0.01041452, 0.19061734, 0.00684806],
        ),
    ):
        formula = f"Surv(time, status) ~ {' + '.join(inputs)}"
        ours = fit(shared / "studies" / "cancer.csv", formula=formula, errors="model", **options)
        assert len(ours.summary()["masked_sites"]) == 18
        np.testing.assert_allclose([row["estimate"] for row in ours.table()], estimates, rtol=1e-5)
        np.testing.assert_allclose([row["std_error"] for row in ours.table()], errors, rtol=1e-5)


def test_a_refused_run_leaves_no_mark(trio, tmp_path):
    frame = FRAME.assign(dose=FRAME.dose.where(FRAME.index != FRAME.index[FRAME.site == "s1"][0]))
    sites = trio(frame, "ill", targets=["smoker"])
    with pytest.raises(SADMMError, match="site 's0'"):
        run(sites, ignore="dose", errors="model")
    assert {key for line in log(tmp_path / "s1") for key in line["sent"]} <= {"greeting", "consent"}
    assert run(sites[1:], errors="model").status == "converged"


@pytest.mark.slow
def test_each_remedy_after_a_crude_model_works(sadmm, tmp_path):
    frame = study(sites=4)
    missing = [rows.index[: 1 + 9 * (name != "s0")] for name, rows in frame.groupby("site")]
    frame.loc[np.concatenate(missing), "dose"] = np.nan
    files = [path.rename(path.with_suffix(".txt")) for path in write(tmp_path, frame, "amount")]

    def attempt(state, *more):
        options = [
            "--target",
            "amount",
            "--rules",
            "default",
            "--errors",
            "model",
            "--json",
            "--state",
        ]
        return sadmm("fit", *files, "--ignore", "arm,smoker", *options, tmp_path / state, *more)

    for state in "abc":
        assert attempt(state, "--ignore", "dose")[0] == 0
    code, _, error = attempt("a")
    assert code == 1 and "differ from an earlier run's" in error
    assert "pass --secure" in error and "pass --without s0.txt" in error
    assert attempt("b", "--secure")[0] == attempt("c", "--without", "s0")[0] == 0

    token, state = re.search(r"sadmm allow (\w+)", error)[1], tmp_path / "a" / "s0.txt"
    assert f"{token} at s0.txt: target amount" in sadmm("allow", "--state", state)[1]
    assert sadmm("allow", "123", "--state", state)[0] == 1
    assert sadmm("allow", token, "--state", state)[0] == 0
    assert log(state)[-1]["request"] == "allow" and "earlier run" in log(state)[-1]["overrides"]
    assert (attempt("a", "--ignore", "age")[0], attempt("a")[0]) == (1, 0)
    assert (log(state)[-1]["allowed"], log(state)[-1]["rules_set_aside"]) == (token, True)


def test_rare_levels_can_be_merged():
    sites = by_site(FRAME.assign(arm=planted(["odd"], None).fillna(FRAME.arm)), "amount")
    with pytest.raises(SADMMError, match="'arm' .*merge rare levels with --recode"):
        fit(sites, "amount", rules="default")
    assert fit(sites, "amount", rules="default", recode="arm:odd=low").status == "converged"


def test_an_approval_is_for_one_run(joined, sadmm, tmp_path, monkeypatch):
    site, state = joined(TABLE.assign(flag=[1] + [0] * 239), require_approval=True), tmp_path / "a"

    def allow(error):
        assert (
            sadmm("allow", re.search(r"sadmm allow (\w+)", str(error))[1], "--state", state)[0] == 0
        )

    for options, cause in (({"ignore": "flag"}, "waits for its operator"), ({"l2": 1}, "'flag'")):
        with pytest.raises(SADMMError, match=cause) as raised:
            run([site], **options)
        allow(raised.value)
        with pytest.raises(SADMMError, match="waits for its operator"):
            run([site], ignore="flag,age")
        assert run([site], **options).status == "converged"
        with pytest.raises(SADMMError, match=cause):
            run([site], **options)

    (rules := tmp_path / "rules.toml").write_text("require_approval = true")
    state = tmp_path / "rehearsed" / "a.csv"
    monkeypatch.setattr("time.sleep", lambda seconds: seconds and allow(log(state)[-1]["refused"]))
    waited = fit(tmp_path / "a.csv", "ill", ignore="flag", rules=rules, state=state.parent)
    assert waited.status == "converged"


def test_the_log_has_the_columns_the_file_and_the_rules(trio, tmp_path):
    run(trio(FRAME, "ill", min_count=4), secure=True, ignore="age")
    lines = log(tmp_path / "s0")
    digest = hashlib.sha256((tmp_path / "s0.csv").read_bytes()).hexdigest()
    for line in (line for line in lines if "masked" in line["sent"]):
        assert line["columns"] == ["dose", "arm", "smoker", "ill"] and line["discloses"]
        assert (line["file_sha256"], line["rules"]["min_count"]) == (digest, 4)
    assert {tuple(line["sent"]) for line in lines if line["request"] == "hessian"} == {("masked",)}


def test_no_hash_of_the_table_leaves(joined):
    assert not re.search(r"[0-9a-f]{32}", ask(joined())[ANSWER])


def test_a_query_must_say_what_it_discloses():
    class Silent(SumQuery):
        def compute(self, site):
            return {}

    with pytest.raises(TypeError, match="discloses"):
        Silent()


def test_the_profile_has_the_allowed_columns_and_their_kinds(tmp_path):
    extra = {"id": [f"p{k}" for k in FRAME.index], "born": "1970-01-02", "secret": 1}
    TABLE.assign(**extra).to_csv(path := tmp_path / "a.csv", index=False)
    rules = Rules(columns=["age", "arm", "ill", "id", "born"])
    kinds = {"age": "number", "arm": "category", "ill": "yes/no", "id": "text", "born": "date"}
    assert Guard(TableSource("a", path, {}, rules), tmp_path).profile()["columns"] == kinds


def test_a_stock_node_can_opt_in(tmp_path):
    TABLE.to_csv(path := tmp_path / "a.csv", index=False)
    (rules := tmp_path / "rules.toml").write_text('targets = ["smoker"]\n')
    assert "not allow the target" in refusal(stock(path, rules=str(rules)))
    assert "not allow" in json.loads((tmp_path / "audit.jsonl").read_text())["refused"]


@pytest.mark.parametrize(
    "text",
    [
        "min_row = 5",
        "min_rows = 0",
        'columns = "age"',
        'methods = ["x"]',
        "=",
        'require_masking = "maybe"',
    ],
)
def test_invalid_rules_are_an_error(text, tmp_path):
    (tmp_path / "rules.toml").write_text(text)
    with pytest.raises(InputError, match="rules.toml are not valid"):
        load_rules(tmp_path / "rules.toml")


def answer(state, content):
    message = Message(content, metadata=Metadata(1, "id", 1, 2, "", "", 1e10, 60.0, "train"))
    app = AuditedApp(lambda asked, _: Message(RecordDict(), reply_to=asked), state)
    return app.answer(message, Context(1, 2, {}, RecordDict(), {}))


def test_another_protocol_is_refused_in_words(tmp_path):
    (content := envelope.pack(b""))["sadmm-parcel"]["protocol"] = 99
    assert "the site must upgrade" in answer(tmp_path, content).error.reason


def test_nothing_leaves_if_the_log_cannot_be_written(tmp_path):
    assert answer(tmp_path, envelope.pack(b"")).has_content()
    assert answer(tmp_path / "gone", envelope.pack(b"")).has_error()


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("amount ~ I(dose < 900)", None),
        ("amount ~ age + I(age + (dose > 900))", None),
        ("amount ~ pmin(dose, 20)", "amount ~ pmin(dose, 21)"),
        ("amount ~ age", "I(amount * (dose < 900)) ~ age"),
    ],
)
def test_no_formula_sets_a_row_apart(first, second, secure, tmp_path):
    sites = by_site(
        FRAME.assign(dose=planted([999], None).astype(float).fillna(FRAME.dose)), "amount"
    )
    options = {"rules": "default", "state": tmp_path, "secure": secure}
    if second:
        assert fit(sites, formula=first, **options).status == "converged"
    with pytest.raises(SADMMError, match="site 's0': refused by its rule min_count"):
        fit(sites, formula=second or first, **options)


def test_the_same_rows_as_an_earlier_run_can_be_had_again(tmp_path):
    sites = by_site(FRAME.assign(dose=FRAME.dose.where(FRAME.index != 7)), "amount")
    options = {"rules": "default", "state": tmp_path}
    assert fit(sites, formula="amount ~ age + dose", **options).status == "converged"
    with pytest.raises(SADMMError, match="earlier runs' rows.*--where"):
        fit(sites, formula="amount ~ age", **options)
    assert fit(sites, formula="amount ~ age", where="!is.na(dose)", **options).status == "converged"


def test_missing_values_can_be_filled_to_keep_an_earlier_runs_rows(tmp_path):
    sites = by_site(FRAME.assign(dose=FRAME.dose.where(FRAME.index != 7)), "amount")
    options = {"rules": "default", "state": tmp_path}
    assert fit(sites, formula="amount ~ age", **options).status == "converged"
    with pytest.raises(SADMMError, match=r"ifelse\(is.na"):
        fit(sites, formula="amount ~ age + dose", **options)
    filled = fit(sites, formula="amount ~ age + ifelse(is.na(dose), 0, dose)", **options)
    assert filled.status == "converged"
