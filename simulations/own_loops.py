"""Compares the accuracy of `SiteOptimizer` with FedAvg's, FedAvgM's, FedAdam's and pooled SGD's.

The peers' settings are searched on the tuning seed, and the tables are of other seeds.
"""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from simulations.common import print_table
from simulations.loop_peers import Peer, PeerScores
from simulations.loop_runs import REPORTED_ROUNDS, ROUNDS, ours
from simulations.loop_tasks import (
    NETWORKS,
    SEEDS,
    SPLITS,
    TUNING_SEED,
    Task,
    parser_with_fashion_mnist,
)

# Each case has the fraction of the sites that a round asks, and that of the replies that are lost.
_ABSENCES = {"3 of the 10 sites a round": (0.3, 0.0), "a tenth of the replies lost": (1.0, 0.1)}


def _row(label: str, by_seed: Sequence[Sequence[float]]) -> list[str]:
    """Return a contender's mean scores in the reported rounds, and their range in the last."""
    scores = np.array(by_seed)
    spread = f"{scores[:, -1].min():.1f} to {scores[:, -1].max():.1f}"
    return [label, *(f"{mean:.1f}" for mean in scores.mean(axis=0)), spread]


def rows(network: str, split: str, folder: Path, peers: PeerScores) -> Iterator[list[str]]:
    """Yield a row for each of the best peers, and one for us with our bytes over FedAvg's."""
    tuning = Task(network, split, TUNING_SEED, folder)
    tasks = [Task(network, split, seed, folder) for seed in SEEDS]
    # Tuning for round 5 too takes many more runs, so it is done only where the peers differ most.
    tunes_early = network == "cnn" or split == "two-labels"
    for peer in peers.best_peers(tuning, REPORTED_ROUNDS if tunes_early else (10, 30)):
        yield [*_row(str(peer), [peers.of(peer, task) for task in tasks]), ""]
    runs = [ours(task) for task in tasks]
    fedavg_bytes = ROUNDS * Peer("FedAvg", 0.001).run(tuning, rounds=1).bytes_sent
    ratio = np.mean([run.bytes_sent for run in runs]) / fedavg_bytes
    yield [*_row("SiteOptimizer", [list(run.scores.values()) for run in runs]), f"{ratio:.2f}"]
    if (network, split) == ("cnn", "two-labels"):
        for label, absence in _ABSENCES.items():
            scores = [list(ours(task, ROUNDS, *absence).scores.values()) for task in tasks]
            yield [*_row(f"SiteOptimizer, {label}", scores), ""]
    if split == "even" and network in ("cnn", "regression"):  # All splits pool to the same rows.
        rate = peers.best_pooled_rate(tuning)
        label, *last = _row(f"Pooled SGD, rate {rate:g}", [[peers.pooled(t, rate)] for t in tasks])
        yield [label, "", "", *last, ""]


def main() -> None:
    parser = parser_with_fashion_mnist(__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument(
        "--peer-scores",
        type=Path,
        default=Path("results/peer-scores.jsonl"),
        help="the file that keeps the peers' scores, which you must delete if you change a task",
    )
    arguments = parser.parse_args()
    peers = PeerScores(arguments.peer_scores)
    header = ["Round 5", "10", "30", "Range at 30", "Bytes"]
    for network, split in itertools.product(arguments.networks, arguments.splits):
        table = rows(network, split, arguments.fashion, peers)
        print_table([f"{network}, {split}", *header], table)


if __name__ == "__main__":
    main()
