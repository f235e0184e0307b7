"""What the server knows of the sites at one set of anchors, and what ties the sites together.

Site i's loss, minimised over its private variables within its constraints, is a function V_i of
the shared ones. Its proximal step gives a point x_i and a subgradient g_i of V_i there. The
problem is solved when the x_i meet their ties and the g_i balance.
"""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import SensitivityReply


@dataclass(frozen=True)
class Ties:
    """All rows are equal under consensus, and sum to zero under sharing."""

    consensus: bool

    def along(self, rows: Array) -> Array:
        """The part that keeps the ties."""
        return rows - self.across(rows) if not self.consensus else _mean(rows)

    def across(self, rows: Array) -> Array:
        """The part that breaks them."""
        return rows - _mean(rows) if self.consensus else _mean(rows)


def _mean(rows: Array) -> Array:
    return (rows.sum(axis=0, keepdims=True) / len(rows)).repeat(len(rows), axis=0)


@dataclass
class Solutions:
    """A row for each site, and a last one if the server has a term of its own.

    Lengths are multiplied by √ρ and forces divided by it. The anchor is then x_i + g_i.
    """

    rho: Array
    barrier: float  # the weight μ that they were solved with
    answers: Array  # the x_i, not scaled
    points: Array
    gradients: Array
    drifts: Array  # ∂x_i / ∂log μ
    sensitivities: Array  # S_i = ∂x_i / ∂anchor, which is symmetric
    known: int  # the entries of each upper triangle that have arrived
    losses: Array
    barrier_terms: Array
    violation: float  # the largest, at the targets that were sent

    @classmethod
    def of(cls, replies: list[SensitivityReply], rho: Array, barrier: float) -> "Solutions":
        roots, count = np.sqrt(rho), len(replies)
        answers = np.array([reply.point for reply in replies])
        drifts = [
            np.zeros(rho.size) if r.barrier_sensitivity is None else r.barrier_sensitivity
            for r in replies
        ]
        found = cls(
            rho,
            barrier,
            answers=answers,
            points=answers * roots,
            gradients=np.array([reply.subgradient for reply in replies]) / roots,
            drifts=np.array(drifts) * roots,
            sensitivities=np.zeros((count, rho.size, rho.size)),
            known=0,
            losses=np.array([reply.loss for reply in replies]),
            barrier_terms=np.array([reply.barrier_term for reply in replies]),
            violation=max(reply.violation or 0.0 for reply in replies),
        )
        found.add_responses(replies)
        return found

    def add_responses(self, replies: list[SensitivityReply]) -> None:
        entries = np.array([reply.sensitivities for reply in replies])
        new = slice(self.known, self.known + entries.shape[1])
        rows, columns = (places[new] for places in np.triu_indices(self.rho.size))
        self.sensitivities[:, rows, columns] = self.sensitivities[:, columns, rows] = entries
        self.known = new.stop

    @property
    def complete(self) -> bool:
        return self.known == self.rho.size * (self.rho.size + 1) // 2

    @property
    def roots(self) -> Array:
        return np.sqrt(self.rho)

    def softest(self) -> float:
        """The largest response at any site. Past one, that site's loss is concave."""
        return float(np.linalg.eigvalsh(self.sensitivities).max())

    def stiffest(self) -> float:
        """The largest curvature at any site that is not a constraint's, plus ρ, over ρ."""
        responses = np.linalg.eigvalsh(self.sensitivities)
        return 1 / float(responses[responses > 1e-11].min(initial=1.0))

    def with_rho(self, rho: Array) -> "Solutions":
        """The same points, as the sites would have described them under another ρ."""
        ratio, own = rho / self.rho, self.sensitivities
        roots = np.sqrt(ratio)
        # S = (B + 1)⁻¹ for the curvature B of V_i, which is infinite across a constraint.
        changed = np.linalg.solve(np.eye(rho.size) + own * (ratio - 1), own)
        return replace(
            self,
            rho=rho,
            points=self.points * roots,
            gradients=self.gradients / roots,
            drifts=(self.drifts - times(changed, self.drifts * (ratio - 1))) * roots,
            sensitivities=changed * roots * roots[:, None],
        )

    def with_barrier(self, barrier: float) -> "Solutions":
        """To first order, at the same anchors."""
        move = (barrier / self.barrier - 1) * self.drifts
        return replace(
            self, barrier=barrier, points=self.points + move, gradients=self.gradients - move
        )

    def consensus(self) -> Array:
        """The mean point, except that a bound or a penalty's kink keeps its exact value."""
        slopes = np.abs(np.diagonal(self.sensitivities, axis1=1, axis2=2))
        pinned = self.answers[slopes.argmin(axis=0), np.arange(self.rho.size)]
        return np.where(slopes.min(axis=0) < 1e-14, pinned, self.answers.mean(axis=0))


def times(matrices: Array, rows: Array) -> Array:
    """Each matrix times its own row."""
    return np.asarray((matrices @ rows[:, :, None])[:, :, 0])
