"""These tests check what the coordinator sees under `--secure`."""

import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Lock

import numpy as np
import pytest

from sadmm_flwr import InputError, SADMMError
from sadmm_flwr.common.arrays import flatten
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.masking import masks
from sadmm_flwr.federation.masking.keys import MASKED, PUBLIC_KEYS, MaskedExchange
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.federation.site.setup_queries import SEALED
from sadmm_flwr.federation.site.source import TableSource
from sadmm_flwr.studies.fit import job
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.queries.query import ANSWER, QUERY_NAME
from tests.support.studies import study, write


def shares(vectors):
    """Mask each vector as one site's. Return the shares, the maskers and the public keys."""
    maskers = [masks.Masker.generate() for _ in vectors]
    peers = {str(k): masker.public_key for k, masker in enumerate(maskers)}
    return [m.mask(v, peers, 1) for m, v in zip(maskers, vectors, strict=True)], maskers, peers


def test_masked_sums_are_exact_at_any_scale():
    vectors = np.array([[1e300, 1e-300, 0.1, 5e-324], [-1e300, 2e-300, 0.2, 0], [1.0, 0, -0.3, 0]])
    assert masks.unmask(shares(vectors)[0]).tolist() == [1.0, 1e-300 + 2e-300, 2.0**-55, 5e-324]


def test_no_subset_and_no_mask_twice():
    masked, maskers, peers = shares(np.ones((3, 20)))
    with pytest.raises(ValueError, match="do not cancel"):
        masks.unmask(masked[:2])
    with pytest.raises(InputError, match="twice"):
        maskers[0].mask(np.ones(20), peers, 1)
    with pytest.raises(InputError, match="2 others"):
        maskers[0].mask(np.ones(20), dict(list(peers.items())[:2]), 2)
    assert maskers[0].mask(np.ones(20), peers, 2) != masked[0]


def test_only_the_sites_can_read_a_blinded_sum():
    _, maskers, peers = shares(np.ones((3, 1)))
    (dealt,) = filter(None, (masker.deal_group_key(peers) for masker in maskers))
    groups = [masker.receive_group_key(peers, dealt) for masker in maskers]
    masked = [masker.mask(np.tile([1.5, -2], 10), peers, 2) for masker in maskers]
    masked[0] = groups[0].blind(masked[0], 2)
    with pytest.raises(ValueError, match="do not cancel"):
        masks.unmask(masked)
    assert groups[2].unblind(masks.blinded_total(masked, 2), 3).tolist() == [4.5, -6] * 10
    assert groups[1].unseal(groups[2].seal({"a": 1})) == {"a": 1}


class Watched(TableSite):
    """This site requires masks, and keeps every reply that it sends."""

    def __init__(self, path):
        rules = Rules(require_masking=True)
        super().__init__(
            path.stem, Guard(TableSource(path.stem, path, {}, rules), path.with_suffix(""))
        )
        self.sent = []

    def fit(self, parameters, config):
        self.sent.append((config.get(QUERY_NAME), *super().fit(parameters, config)))
        return self.sent[-1][1:]


def run(clients, wrap=lambda sites: sites, turn=None, **options):
    options = FitOptions("ill", secure=True, **options)

    def work(sites):
        return job.fit(ConsentingFederation(wrap(sites), job.job_of(options), turn=turn), options)

    return simulated.run(work, clients)


def test_no_sites_own_numbers_reach_the_server(tmp_path, monkeypatch):
    private = []
    mask = MaskedExchange.mask

    def note_and_mask(exchange, sums):
        private.extend(flatten(list(sums.values())).tolist())
        return mask(exchange, sums)

    monkeypatch.setattr(MaskedExchange, "mask", note_and_mask)
    clients = [Watched(path) for path in write(tmp_path, study(), "ill")]
    assert run(clients, errors="robust").status == "converged"
    replies = [reply for client in clients for reply in client.sent]
    assert all(not arrays and not rows for _, arrays, rows, _ in replies)
    assert {key for *_, sent in replies for key in sent} == {"site", ANSWER, MASKED, SEALED}
    public = " ".join(sent.get(ANSWER, "") for *_, sent in replies)
    masked = b"".join(sent.get(MASKED, b"") for *_, sent in replies)
    secrets = [value for value in set(private) if value * 1024 % 1]
    assert len(secrets) > 300
    for value in secrets[:400]:
        assert np.float64(value).tobytes() not in masked and repr(value) not in public
        assert masks._to_fixed_point(value) not in masked


def test_the_names_of_levels_do_not_show_who_has_a_few_rows_of_one(tmp_path):
    frame = study(sites=4)
    frame.loc[[rows.index[0] for name, rows in frame.groupby("site") if name != "s3"], "arm"] = (
        "rare"
    )
    clients = [Watched(path) for path in write(tmp_path, frame, "ill")]
    assert "arm = rare" in run(clients, l2=1.0).model.input_names
    for client in clients:
        (outline,) = (s[ANSWER] for task, *_, s in client.sent if task == "outline" and ANSWER in s)
        assert '"rare"' in outline


def test_a_dropout_fails_safely(tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    clients, asked = [Watched(path) for path in write(tmp_path, study(sites=4), "ill")], []

    def leaky(sites):
        def ask(config, arrays=(), honest=sites.ask):
            asked.append(config)
            return honest(config, arrays)[: 4 if sum(QUERY_NAME not in c for c in asked) < 2 else 3]

        sites.ask = ask
        return sites

    with pytest.raises(SADMMError, match="site 's3'.*nothing was unmasked"):
        run(clients, leaky)
    assert {len(json.loads(config[PUBLIC_KEYS])) for config in asked if PUBLIC_KEYS in config} == {
        4
    }


def test_two_runs_at_once_keep_their_own_keys(tmp_path):
    clients, one_message = [Watched(path) for path in write(tmp_path, study(), "ill")], Lock()
    turn, both = Lock(), Barrier(2, timeout=60)

    def meeting(sites):
        """Make both runs get their keys and consent before either has its second round."""

        def ask(config, arrays=(), honest=sites.ask):
            if config.get("sadmm-round") == 2:
                both.wait()
            with one_message:
                return honest(config, arrays)

        sites.ask = ask
        return sites

    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(run, clients, meeting, turn, l2=l2) for l2 in (1.0, 2.0)]
    assert [each.result().status for each in runs] == ["converged"] * 2
    assert [task for task, *_ in clients[0].sent].count("keys") == 2


def test_masks_need_three_sites(tmp_path):
    with pytest.raises(InputError, match="3 sites or more"):
        run([Watched(path) for path in write(tmp_path, study(sites=2), "ill")])
