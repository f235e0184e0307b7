"""What a coordinator's options can and cannot get out of a remote site."""

import json

import numpy as np
import openpyxl
import pytest
from flwr.app import Context, Message, Metadata, RecordDict
from studies import INPUTS, study, write

from sadmm_flwr import InputError, SADMMError, table_client
from sadmm_flwr.declarations import parse_options
from sadmm_flwr.deployment import envelope, masking
from sadmm_flwr.deployment.guard import Guard
from sadmm_flwr.deployment.join import JoinedSite
from sadmm_flwr.deployment.keys import MASKED
from sadmm_flwr.deployment.masked_federation import MaskedFederation
from sadmm_flwr.deployment.pipeline import TableSite
from sadmm_flwr.deployment.rules import Rules, load_rules
from sadmm_flwr.deployment.simulated import Simulated
from sadmm_flwr.fitting import job
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.flower import engines
from sadmm_flwr.queries.query import ANSWER, JOB
from sadmm_flwr.queries.summary import Summarize

FRAME = study()
TABLE = FRAME[[*INPUTS, "ill"]]


def ask(client, target="ill", **options):
    """All that the client says to a request for its summary."""
    options = parse_options(FitOptions, options | {"target": target})
    return client.fit([], {JOB: job.job_of(options).encode()} | Summarize().config())[2]


def refusal(client, **options):
    return ask(client, **options).get("sadmm-error", "")


def run(clients, **options):
    options = parse_options(FitOptions, {"target": "ill"} | options)
    wrap = MaskedFederation if options.secure else lambda federation: federation
    return engines.run(lambda m: job.fit(wrap(Simulated(m, 1)), options), clients, "local")


@pytest.fixture
def joined(tmp_path):
    def make(frame=TABLE, name="a", **rules):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        return TableSite(name, Guard(name, tmp_path / f"{name}.csv", {}, Rules(**rules), tmp_path))

    return make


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
        (TABLE[:9], {}, {}, "10 training rows"),
        (TABLE.assign(arm=["rare"] * 2 + ["usual"] * 238), {}, {}, "3 rows or more behind"),
        (TABLE.assign(flag=[1] + [0] * 239), {}, {}, "3 rows or more behind"),
        (TABLE, {}, {"hidden": [20]}, "parameters for each"),
        (TABLE, {"targets": ["smoker"]}, {}, "not allow the target"),
        (TABLE, {"columns": ["age", "dose"]}, {}, "not allow a column"),
        (TABLE, {"methods": ["sadmm"]}, {"method": "newton"}, "not allow the method newton"),
        (TABLE, {"methods": ["sadmm"]}, {"errors": "model"}, "--errors"),
        (TABLE, {"require_masking": True}, {}, "pass --secure"),
    ],
)
def test_the_rules_refuse(frame, rules, options, cause, joined):
    with pytest.raises(SADMMError, match=cause) as raised:
        run([joined(frame, **rules)], **options)
    assert "'rare'" not in str(raised.value)


def test_columns_that_are_not_allowed_are_not_even_named(joined):
    client = joined(columns=["age", "dose", "ill"])
    assert "smoker" not in str(ask(client)) + str(ask(client, "nothing"))
    assert run([client]).model.input_names == ["age", "dose"]


def test_no_released_count_rests_on_fewer_than_three_rows(joined):
    score = run([joined(TABLE[:40])]).scores["a"]["train"]
    counts = np.concatenate([score["bins"].ravel(), score["confusion"].ravel(), score["classes"]])
    assert score["bins"].sum() == 40 and counts[counts > 0].min() >= 3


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
def test_unsound_rules_are_an_error(text, tmp_path):
    (tmp_path / "rules.toml").write_text(text)
    with pytest.raises(InputError, match="rules.toml are not sound"):
        load_rules(tmp_path / "rules.toml")


def answer(state, content):
    message = Message(content, metadata=Metadata(1, "id", 1, 2, "", "", 1e10, 60.0, "train"))
    node = JoinedSite(
        None, lambda asked, _: Message(RecordDict(), reply_to=asked), {}, state, print
    )
    return node.answer(message, Context(1, 2, {}, RecordDict(), {}))


def test_another_protocol_is_refused_in_words(tmp_path):
    (content := envelope.pack(b""))["sadmm-parcel"]["protocol"] = 99
    assert "the site must upgrade" in answer(tmp_path, content).error.reason


def test_nothing_leaves_if_the_log_cannot_be_written(tmp_path):
    assert answer(tmp_path, envelope.pack(b"")).has_content()
    assert answer(tmp_path / "gone", envelope.pack(b"")).has_error()


def shares(vectors):
    maskers = [masking.Masker.fresh() for _ in vectors]
    peers = {str(k): masker.public for k, masker in enumerate(maskers)}
    return [m.mask(v, peers, 1) for m, v in zip(maskers, vectors, strict=True)], maskers, peers


def test_masked_sums_are_exact_at_any_scale():
    vectors = np.array([[1e300, 1e-300, 0.1, 5e-324], [-1e300, 2e-300, 0.2, 0], [1.0, 0, -0.3, 0]])
    assert masking.unmask(shares(vectors)[0]).tolist() == [1.0, 1e-300 + 2e-300, 2.0**-55, 5e-324]


def test_no_subset_and_no_mask_twice():
    found, maskers, peers = shares(np.ones((3, 20)))
    with pytest.raises(ValueError, match="do not cancel"):
        masking.unmask(found[:2])
    with pytest.raises(InputError, match="twice"):
        maskers[0].mask(np.ones(20), peers, 1)
    with pytest.raises(InputError, match="2 others"):
        maskers[0].mask(np.ones(20), dict(list(peers.items())[:2]), 2)
    assert maskers[0].mask(np.ones(20), peers, 2) != found[0]


class Watched(TableSite):
    """Keeps what left, and the numbers behind it."""

    def __init__(self, path):
        super().__init__(
            path.stem, Guard(path.stem, path, {}, Rules(require_masking=True), path.parent)
        )
        self.sent, self.own, mask = [], [], self._keyring.mask

        def keep(sums, config):
            self.own += map(np.ravel, sums.values())
            return mask(sums, config)

        self._keyring.mask = keep

    def fit(self, parameters, config):
        self.sent.append(super().fit(parameters, config))
        return self.sent[-1]


def test_under_masks_no_sites_own_numbers_reach_the_server(tmp_path):
    clients = [Watched(path) for path in write(tmp_path, FRAME, "ill")]
    assert run(clients, secure=True, errors="robust").status == "converged"
    for client in clients:
        assert all(not arrays and not rows for arrays, rows, _ in client.sent)
        assert {key for *_, sent in client.sent for key in sent} == {"site", ANSWER, MASKED}
        public = " ".join(sent.get(ANSWER, "") for *_, sent in client.sent)
        masked = b"".join(sent.get(MASKED, b"") for *_, sent in client.sent)
        secrets = [v for own in client.own for v in own.tolist() if v % 1]
        assert len(secrets) > 100
        for value in secrets:
            assert np.float64(value).tobytes() not in masked and repr(value) not in public
            assert masking._fixed(value) not in masked


def test_a_dropout_fails_safely(tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    clients = [Watched(path) for path in write(tmp_path, study(sites=4), "ill")]
    asked = []

    class Leaky(Simulated):
        def ask(self, config, arrays=()):
            asked.append(config)
            return super().ask(config, arrays)[: 4 if len(asked) < 7 else 3]

    options = FitOptions(target="ill", secure=True)
    with pytest.raises(SADMMError, match="site 's3'.*nothing was unmasked"):
        engines.run(lambda m: job.fit(MaskedFederation(Leaky(m, 1)), options), clients, "local")
    assert {len(json.loads(c["sadmm-peers"])) for c in asked if "sadmm-peers" in c} == {4}


def test_masks_need_three_sites(tmp_path):
    with pytest.raises(InputError, match="3 sites or more"):
        run([Watched(path) for path in write(tmp_path, study(sites=2), "ill")], secure=True)
