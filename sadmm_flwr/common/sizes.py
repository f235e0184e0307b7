"""Lists the sizes of a model at which the package changes how it computes, and says why.

A size is a number of parameters unless its comment says otherwise. The limits on the files that
are read are in `studies/tables/options.py`.
"""

from sadmm_flwr.common.errors import InputError

# No dense Hessian is formed above this size. One takes 128 MB here, and its factors and the
# messages that carry it take several times that.
DENSE_LIMIT = 4000

# A site factorises its dense Hessian up to these sizes, and above them uses conjugate gradients,
# which are then faster. A network's Hessian is the dearest to form, and that of a quadratic loss is
# factorised only once.
SITE_DENSE_NETWORK = 250
SITE_DENSE = 600
SITE_DENSE_QUADRATIC = 2000

# The dense Hessian of a `ReparametrizedProblem` costs a Hessian product for each parameter, so a
# site factorises it only up to this size.
SITE_DENSE_REPARAMETRIZED = 50

# The quasi-Newton collector keeps a dense matrix for each site up to this size. A step with them
# costs the cube of the size, so above it the collector uses limited memory.
SERVER_DENSE = 300

# From this size on, a `SADMMClient`'s ReLU network is trained by the Kronecker collector. On
# the digits, the quasi-Newton collector was as good with 1,200 parameters, and slower with 4,800.
KRONECKER_FROM = 2000

# With more ℓ1-penalised parameters than this, a fit moves only a working set of them at a time. It
# equals `SERVER_DENSE`, so that no sparse model has to fall back on limited memory.
WORKING_SET_FROM = SERVER_DENSE

# Newton's method has no limited memory to avoid. Up to this size it takes the whole Hessian, which
# solves a lasso in two rounds.
WORKING_SET_FROM_NEWTON = 500

# On a working set, the quasi-Newton collector keeps dense matrices up to this larger size, because
# what they have learned is reused on the next set.
SERVER_DENSE_WORKING_SET = 500

# A start with more nonzero penalised parameters than this is taken to be random, and not an earlier
# solution. A fit with working sets then begins at zero.
WORKING_SET_LARGEST_START = 1000

# Under constraints, the default has each site send a matrix of sensitivities in pieces that are
# linear in the size. Above this size the pieces would be too long, and Algorithm 1 runs instead.
CONSTRAINED_NEWTON_LIMIT = 256

# Cross-validation sends the Hessians of dozens of models in one message, 1.4 MB each at this size.
CROSS_VALIDATION_HESSIAN = 600

# Up to this size a dense matrix is cheap enough to form for a diagnosis that nobody asked for:
# to name collinear columns, or to decide that the sites' constraints cannot hold together.
DENSE_DIAGNOSIS = 1000

# A model with a random intercept is refused above this size. Each site sends matrices of its
# inputs' cross-products, 4 MB each here, and a linear model needs some thirty of them for REML.
RANDOM_INTERCEPT_LIMIT = 1000

# A fit on tables refuses a larger model, as from a mistyped layer width, before it fills the
# memory. One vector of parameters takes 16 MB here, and the server keeps several for each site.
TABLE_MODEL_LIMIT = 2 * 10**6

# From this many input columns on, a block of rows no longer fits the processor's cache.
INPUTS_BEYOND_CACHE = 1024


def require_dense_fits(size: int, asked: str, remedy: str) -> None:
    """Raise an `InputError` if a matrix of `size` by `size` is too large to be held in memory.

    The limit is `DENSE_LIMIT`. For the message, `asked` names the user's choice that needs such a
    matrix, and `remedy` says what to do instead.
    """
    if size > DENSE_LIMIT:
        raise InputError(
            f"{asked} needs dense {size:,} x {size:,} matrices ({8 * size**2 / 1e9:.2f} GB each), "
            f"and the limit is {DENSE_LIMIT:,} parameters; {remedy}"
        )
