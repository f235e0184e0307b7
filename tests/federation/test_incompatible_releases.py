"""These tests check that, of two releases with different protocols, the older must upgrade."""

import json
from types import SimpleNamespace

import pytest
from flwr.app import ConfigRecord, Context, RecordDict

from sadmm_flwr import Job, SADMMError, Selection, __version__, table_client
from sadmm_flwr.federation import releases
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.network import envelope
from sadmm_flwr.federation.network.control import ControlSocket
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.queries.query import ANSWER, ARGUMENTS, JOB, QUERY_NAME

# What a site of 0.1.0 answered to this release.
FIRST_REFUSAL = (
    "the coordinator and the site run releases that cannot work together: protocol version 2 "
    "came, and sadmm-flwr 0.1.0 speaks 1; upgrade the older one"
)


@pytest.mark.parametrize(
    ("fields", "sender", "older"),
    [
        ({"protocol": 1}, releases.COORDINATOR, "the coordinator"),
        ({"protocol": 1}, releases.SITE, "the site"),
        ({"protocol": 2, "release": "0.2.0"}, releases.COORDINATOR, "the coordinator"),
        ({"protocol": 2, "release": "0.2.0"}, releases.SITE, "the site"),
        ({"protocol": 99, "release": "9.0"}, releases.COORDINATOR, "the site"),
        ({"protocol": 99, "release": "9.0"}, releases.SITE, "the coordinator"),
    ],
)
def test_the_older_party_is_told_to_upgrade(fields, sender, older):
    with pytest.raises(SADMMError, match=f"; {older} must upgrade") as raised:
        envelope.unpack(RecordDict({"sadmm-parcel": ConfigRecord(fields)}), sender)
    theirs = fields.get("release", "0.1.0")
    assert f"{sender} has sadmm-flwr {theirs} " in str(raised.value)
    at_site = theirs if sender == releases.SITE else __version__
    assert releases.site_release_in(str(raised.value)) == at_site


def test_a_site_or_a_server_of_the_first_release_is_told_to_upgrade():
    reworded = releases.reword_first_releases_refusal(FIRST_REFUSAL)
    assert "the site must upgrade" in reworded and releases.site_release_in(reworded) == "0.1.0"
    first_server = SimpleNamespace(call=lambda name, **arguments: (1234, []))
    with pytest.raises(SADMMError, match="0.1.0 .* `sadmm serve` must upgrade and restart"):
        ControlSocket.open_run(first_server)


def test_a_site_of_the_second_release_is_told_to_upgrade_under_flwr_run():
    """Such a run has no envelopes. That release needs two keys in a job, and answers a number."""

    def ask(config, arrays=()):
        assert json.loads(config[JOB]).keys() >= {"format", "preparation"}
        assert config[QUERY_NAME] == "greeting"
        return [{"site": "north", ANSWER: "3"}]

    job = Job(Selection("y"))
    sites = ConsentingFederation(SimpleNamespace(least=1, ask=ask), job)
    with pytest.raises(SADMMError, match="^site 'north': .* 0.2.0 .*; the site must upgrade"):
        Channel(sites, job).summaries([])


def test_a_coordinator_of_the_second_release_is_told_to_upgrade_under_flwr_run(tmp_path):
    client = table_client(Context(1, 1, {"data": tmp_path / "a.csv"}, RecordDict(), {}))
    greeting = {JOB: Job(Selection("y")).encode(), QUERY_NAME: "greeting", ARGUMENTS: "{}"}
    assert "; the coordinator must upgrade" in client.fit([], greeting)[2]["sadmm-error"]
