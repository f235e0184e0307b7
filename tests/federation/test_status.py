"""These tests check `sadmm status` without a server."""

import json
from unittest.mock import patch

from flwr.app import Context, Message, Metadata, RecordDict

from sadmm_flwr import __version__
from sadmm_flwr.federation.network import status
from sadmm_flwr.federation.network.answering import AuditedApp
from sadmm_flwr.federation.network.credentials import FederationFolder
from sadmm_flwr.federation.site import pipeline  # noqa: F401 (It registers queries, as in `join`.)
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.federation.site.source import TableSource
from sadmm_flwr.studies.families import FAMILIES
from sadmm_flwr.studies.queries.query import QUERIES


def test_a_status_request_is_logged_and_never_reaches_the_app(tmp_path):
    profile = {"columns": {"age": "number"}, "rules": {"max_parameters_per_row": float("inf")}}
    site = AuditedApp(None, tmp_path, lambda: profile)
    about = Metadata(1, "id", 1, 2, "", "", 1e10, 60.0, status.MESSAGE_TYPE)
    reply = site.answer(
        Message(status.request(), metadata=about), Context(1, 2, {}, RecordDict(), {})
    )
    answer = status.read_answer(2, reply)
    assert (answer.release, answer.columns) == (__version__, {"age": "number"})
    assert answer.rules == {"max_parameters_per_row": "Infinity"}
    assert json.loads((tmp_path / "audit.jsonl").read_text())["request"] == "status"


def test_a_sites_text_stays_text_in_the_status(sadmm, tmp_path):
    code, _, errors = sadmm("status", tmp_path)
    assert code == 1 and "holds no federation" in errors
    (folder := FederationFolder(tmp_path)).certify("127.0.0.1")
    for name in ("north", "south"):
        folder.enrol(name, "a:1")
    text = "\x1b[2J[red]\nsouth: online"
    profile = {"release": text, "columns": {text: text}, "rules": {text: [text]}, "error": text}
    profile |= {"queries": [text], "families": [text]}
    (tmp_path / "profiles").mkdir()
    folder.profile("north").write_text(json.dumps(profile))
    folder.profile("south").write_text("{")
    code, shown, _ = sadmm("status", tmp_path)
    assert code == 0 and "\x1b" not in shown and shown.count("[red]") == 8
    assert [line for line in shown.splitlines() if line.startswith("south")] == [
        "south: not seen yet"
    ]


def test_the_status_shows_what_a_site_knows_and_what_it_lacks(sadmm, tmp_path):
    (table := tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    guard = Guard(TableSource("a", table, {}, Rules()), tmp_path)
    profiles = {"new": guard.profile()}
    with patch.dict(QUERIES), patch.dict(FAMILIES):
        del QUERIES["log-rank"], FAMILIES["ordinal"]
        profiles["old"] = guard.profile()
    (folder := FederationFolder(tmp_path)).certify("127.0.0.1")
    (tmp_path / "profiles").mkdir()
    for name, profile in profiles.items():
        folder.enrol(name, "a:1")
        folder.profile(name).write_text(json.dumps(profile))
    _, new, old = sadmm("status", tmp_path)[1].split("\n\n")
    assert "log-rank" in new and "ordinal" in new and "lacks" not in new
    assert old.endswith("  lacks    the family ordinal, the query log-rank\n")
    sites = json.loads(sadmm("status", tmp_path, "--json")[1])["sites"]
    assert set(sites["new"]["queries"]) - set(sites["old"]["queries"]) == {"log-rank"}
