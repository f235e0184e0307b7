"""Checks with the true pooled Hessian that a point is a minimum, before a run is `converged`.

A small gradient does not show that. It is also small at a saddle, on the slope of a badly
conditioned valley, and far out along a direction that separates the classes.

The sites send only products of their Hessians with a few vectors, which are called probes. The
server projects the Hessian on the span of the probes (the Rayleigh-Ritz method), and chooses the
next probes as a block Krylov method does.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.precision import FLOAT32_BITS, rounded
from sadmm_flwr.protocol.replies import GradientReply, ProductsReply, SeparationReply
from sadmm_flwr.protocol.requests import ProductsRequest, Request, SeparationRequest
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.diagnosis import Diagnosis, PointKind, diagnose

PROBES_A_ROUND = 8  # the most vectors that a site multiplies by its Hessian in one round
MOST_PROBES = 64  # the most that it multiplies in one check


@dataclass
class SecondOrderCheck:
    """Finds out over a few rounds whether a point is a minimum, from Hessian-vector products.

    If at most `MOST_PROBES` parameters can move, the check can cover every direction. Otherwise it
    covers a Krylov subspace of that dimension. In all its vectors, the parameters are scaled to a
    curvature of about 1.
    """

    candidate: Candidate
    basis: Array  # orthonormal rows, whose products with the Hessian are known
    products: Array  # the Hessian times each row of `basis`
    pending: Array  # the rows that the sites are multiplying in this round
    # In a sharing problem, x consists of this many sites' variables, whose sum must not change.
    blocks: int = 1
    diagnosis: Diagnosis | None = None  # None until enough products are known

    @classmethod
    def begin(
        cls, candidate: Candidate, guesses: list[Array], blocks: int = 1
    ) -> "SecondOrderCheck":
        """Start to check whether the point `candidate` is a minimum, by Hessian-vector products.

        The first vectors to be multiplied are the gradient and the directions in `guesses`. The
        check is over at once if nothing can move, or if a convex quadratic has no gradient left.
        `blocks` is the number of sites if each has its own variable, and otherwise 1.
        """
        empty = np.zeros((0, candidate.x.size))
        check = cls(candidate, empty, empty, empty, blocks)
        gradient = candidate.residual / candidate.units
        check._choose_probes([gradient, *(candidate.units * guess for guess in guesses)])
        is_stationary = norm(gradient) <= candidate.negligible_slope(0.0)
        is_convex_quadratic = candidate.traits.convex and candidate.traits.quadratic
        if not len(check.pending) or (is_stationary and is_convex_quadratic):
            check.diagnosis = diagnose(candidate, empty, empty, 0.0)
        return check

    @property
    def needs_separation_test(self) -> bool:
        """Return whether the sites still have to test a direction that may separate the classes."""
        diagnosis = self.diagnosis
        return diagnosis is not None and diagnosis.ray is not None and not diagnosis.ray_tried

    @property
    def _is_partial(self) -> bool:
        """Return whether the model has too many free parameters to check its whole Hessian.

        The test for a minimum then covers only some directions. This is always false if each site
        has its own variable.
        """
        return self.blocks == 1 and int(self.candidate.moving.sum()) > MOST_PROBES

    def probes(self) -> Array:
        """Return the vectors that the sites are to multiply by their Hessians next, as rows."""
        probes = self.pending / self.candidate.units
        # Any vectors near these span as good a subspace, and float32 halves their bytes.
        return rounded(probes, FLOAT32_BITS) if self._is_partial else probes

    def request(self) -> Request:
        """Return what to ask of the sites next, to find out whether the point is a minimum.

        They multiply some vectors by their Hessians, or at the end test whether a direction
        separates the classes.
        """
        if self.diagnosis is not None:
            assert self.diagnosis.ray is not None  # Otherwise the check would be over.
            return SeparationRequest(self.candidate.x, self.diagnosis.ray)
        return ProductsRequest(self.candidate.x, self.probes().ravel())

    def read(self, replies: list[GradientReply], tol: float) -> None:
        """Read the sites' Hessian-vector products, or their test of whether the classes separate.

        Once these show whether the point is a minimum, `diagnosis` is set to the answer. Until
        then, the next vectors to multiply are chosen.
        """
        if self.diagnosis is not None:
            counts = [(r.gaining, r.losing) for r in replies if isinstance(r, SeparationReply)]
            gaining, losing = np.sum(counts, axis=0)
            self.diagnosis = self.diagnosis.after_separation_test(gaining, losing)
            return
        by_site = np.array([r.products for r in replies if isinstance(r, ProductsReply)])
        by_site = by_site.reshape(len(replies), len(self.pending), -1)
        self._extend_basis(by_site.sum(axis=0) if self.blocks == 1 else np.hstack(list(by_site)))
        self._diagnose_or_continue(tol)

    def _extend_basis(self, loss_products: Array) -> None:
        """Add this round's vectors to the subspace on which the objective's Hessian is known.

        `loss_products` holds their products with the Hessian of the summed loss. The penalty's
        curvature is added here.
        """
        candidate = self.candidate
        products = (loss_products + candidate.penalty_curvature * self.probes()) / candidate.units
        products = np.array([self._project(row) for row in products]).reshape(products.shape)
        if self._is_partial:
            self.pending, products = self._orthonormalized(
                self.probes() * candidate.units, products
            )
        self.basis = np.vstack([self.basis, self.pending])
        self.products = np.vstack([self.products, products])

    def _diagnose_or_continue(self, tol: float) -> None:
        """Judge from the Hessian-vector products so far whether the point is a minimum.

        `diagnosis` is set to the answer if no more products are needed or allowed. Otherwise the
        sites go on with the next vectors, which are chosen here.
        """
        candidate, traits = self.candidate, self.candidate.traits
        hessian = self.basis @ self.products.T
        diagnosis = diagnose(candidate, self.basis, (hessian + hessian.T) / 2, tol)
        step_in_basis = self.basis @ (candidate.units * diagnosis.step)
        gradient_after_step = candidate.residual / candidate.units + step_in_basis @ self.products
        self._choose_probes([gradient_after_step, *self.products[-len(self.pending) :]])
        # A direction without a slope can hide a saddle or a separation, unless these rule it out.
        is_benign = traits.convex and not (traits.separable and candidate.unpenalized.all())
        is_solved = is_benign and norm(gradient_after_step) <= candidate.negligible_slope(tol)
        is_far = traits.separable and diagnosis.is_far_from_minimum(candidate)
        if is_solved or is_far or not len(self.pending) or diagnosis.kind == PointKind.SADDLE:
            self.diagnosis = diagnosis

    def _choose_probes(self, preferred: list[Array]) -> None:
        """Choose the vectors that the sites multiply by their Hessians next, and store them.

        They come from `preferred`, and then at random. Each is made orthogonal to the earlier ones
        by Gram and Schmidt's process, so that it shows something new.
        """
        generator = np.random.default_rng(len(self.basis))
        random = generator.normal(size=(PROBES_A_ROUND, self.candidate.x.size))
        rows = self.basis
        for vector in (*preferred, *random):
            if len(rows) == min(len(self.basis) + PROBES_A_ROUND, MOST_PROBES):
                break
            remainder = vector
            for _ in range(2):  # One pass would lose orthogonality to rounding.
                remainder = self._project(remainder - (rows @ remainder) @ rows)
            if norm(remainder) > 1e-8 * norm(vector):
                rows = np.vstack([rows, remainder / norm(remainder)])
        self.pending = rows[len(self.basis) :]

    def _project(self, vector: Array) -> Array:
        """Project `vector` on the directions in which the parameters are free to move.

        For one common model, that zeroes the entries of parameters at a bound or kink of the
        penalty. If each site has its own variable, it removes the part that would change their
        total.
        """
        if self.blocks == 1:
            return vector * self.candidate.moving
        normals = 1 / self.candidate.units.reshape(self.blocks, -1)
        parts = vector.reshape(self.blocks, -1)
        return (parts - normals * (normals * parts).sum(0) / (normals**2).sum(0)).ravel()

    def _orthonormalized(self, rows: Array, products: Array) -> tuple[Array, Array]:
        """Make `rows` orthonormal to each other and to the basis, and change `products` to match.

        The rows were rounded to float32 before the sites multiplied them by their Hessians, which
        gave `products`.
        """
        overlaps = rows @ self.basis.T
        rows = rows - overlaps @ self.basis
        products = products - overlaps @ self.products
        factor = np.linalg.cholesky(rows @ rows.T)
        return np.linalg.solve(factor, rows), np.linalg.solve(factor, products)
