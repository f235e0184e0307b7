"""Holds the documentation that `SADMM` and `MessageSADMM` share, so that it is written once."""

import inspect
from typing import TypeVar

StrategyClass = TypeVar("StrategyClass", bound=type)

_OBJECTIVE = """\
The strategy minimises Σ_i J_i(x) + l1 ‖x‖₁ + l2 ‖x‖² over the model's parameters x. J_i is the sum
of the losses of site i's rows, not their mean, so the solution is the one that pooling all rows
would give. Each site normally runs a `SADMMClient`, or a torch training loop with a
`SiteOptimizer`. Clients written for FedProx or FedAvg work too.

By default this does not run Algorithm 1 of the paper [1]_, but a quasi-Newton method that is built
on the paper's predictor step. To run Algorithm 1, give `rho` a number. See the Notes."""

_PARAMETERS = """\
proximal_mu : float, default 0.1
    The first weight μ of the proximal term for clients that are no `SADMMClient`, as in FedProx.
    Such a client should minimise its mean loss plus μ/2 ‖x − parameters‖².
method : {"sadmm", "admm", "ssadmm", "ladmm", "newton"}, default "sadmm"
    How a site takes its step. "sadmm" takes the paper's sensitivity steps, a predictor and any
    correctors. "admm" solves exactly in every round, "ssadmm" does so in random rounds, and "ladmm"
    takes one gradient step. With "newton" the sites send their Hessians, which saves rounds, but
    discloses more and suits only small or sparse models.
l1 : float, default 0
    The weight of the lasso penalty ‖x‖₁, against the summed loss of all rows.
l2 : float, default 0
    The weight of the ridge penalty ‖x‖², against the summed loss of all rows.
penalty : Penalty, optional
    A convex penalty of your own, in place of `l1` and `l2`.
penalize_bias : bool, default False
    Whether `l1` and `l2` also apply to biases. These are recognised by their names or shapes.
free : list of array_like of bool, optional
    A mask for each of the model's arrays, which is true where `l1` and `l2` do not apply. A single
    True or False stands for a whole array. This takes the place of `penalize_bias`.
averaged : list of str or int, optional
    The names or indices of the arrays that are averaged over the sites instead of optimised. The
    default is BatchNorm's running statistics. Integer arrays are always averaged.
coupling : FixedTotal, TotalAtMost, SharedCost or SharedLoss, optional
    With this, each site has variables of its own, and only their sum is constrained or has a cost.
    Any penalties then belong in the sites' own problems. By default all sites agree on one model.
tol : float, default 1e-7
    The run has converged once its relative residuals are below this, and a second-order check finds
    a minimum. With 0 it never stops early.
atol : float, default 0
    A residual whose norm is below this counts as zero.
rho : "auto" or float, default "auto"
    ADMM's weight ρ on ‖x_i − x_0‖²/2, against a site's summed loss. Here x_i is the site's solution
    and x_0 is the server's model. A number selects Algorithm 1, and "auto" takes a ρ for each site
    and parameter from the curvature of the loss.
accelerate : bool, optional
    Whether to speed up ADMM: by the quasi-Newton method where that can run, and otherwise by
    Anderson acceleration. The default is to do so if `rho` is "auto".
switch_radius : float, optional
    The paper's R. A site solves exactly while ‖x_i − x_0‖ is above it, and otherwise takes
    sensitivity steps. By default R is chosen automatically.
switch_on : {"site", "stacked", "sum"}, default "site"
    What Algorithm 1 compares with R: each site's own ‖x_i − x_0‖, the norm of all sites' stacked
    differences, or the sum of their norms.
stationarity_tolerance : float, optional
    The paper's D. A site takes correctors while the gradient of its subproblem is larger than this,
    and with infinity it takes none. By default D shrinks as the run converges.
delta : float, default 0.8
    The paper's δ for "ssadmm", in which a site solves exactly in round k with probability δ^(k−1).
linearization : float, optional
    The μ of "ladmm", whose gradient step has the length 1 / (μ + ρ). By default each site estimates
    it from the curvature of its loss.
hessian : {"auto", "dense", "matrix-free"}, default "auto"
    Whether a site stores its Hessian as a matrix, or uses conjugate gradients on Hessian-vector
    products. "auto" decides by the number of parameters.
fresh_hessian : bool, default False
    Whether every predictor and corrector evaluates the Hessian anew, as in the paper. By default a
    site keeps its factorisation for as long as the steps converge quickly.
on_active_change : {"qp", "exact"}, default "qp"
    What a site with constraints does when other constraints become active: it solves the paper's
    predictor-corrector QP, or it solves exactly.
order : {"algorithm", "published"}, default "algorithm"
    The order of the steps in a round. "algorithm" is that of Algorithm 1, with the server's update
    first. "published" has the sites' steps first, as the paper's experiments do, and needs a number
    for `rho`.
initial_local : float, optional
    The value of every entry of the sites' x_i at the start. The default is the initial model.
initial_dual : float, default 0
    The value of every entry of the scaled dual variables λ_i/ρ at the start.
seed : int, default 0
    The seed for sampling the clients, and for the random choices of "ssadmm".
warm_start : bool, default False
    Whether each run of this strategy begins from its last, as in a control loop. The sites read
    their parameters anew, and follow the change with the predictor and correctors. If a site's
    model or the set of sites has changed, the run starts cold and warns.
time_limit : float, optional
    The seconds that a run may take from its first round. It begins no round that would probably
    end later, and then has the status "time_limit". It always takes one round, or two if warm.
retire_after : float, default 600
    The seconds of silence after which a site is dropped from the run.
wait_timeout : float, default 600
    The seconds to wait for enough sites to come online, after which a `SADMMError` is raised.
checkpoint : str or Path, optional
    A file to which the run's state is written after every round. It must not exist yet, unless
    `resume` is set.
resume : bool, default False
    Whether to go on from `checkpoint`. The data and the method's settings must be the same as
    before, except that `tol` and `atol` may change.
tag : dict, optional
    Values of your own, such as the version of the data, that JSON can hold. They are stored in the
    checkpoint, and a run with other values refuses to resume from it.
on_round : callable, optional
    A function that is called after each round with that round's entry of `Result.history`."""

_NOTES = """\
Raises
------
InputError
    If an argument has a value that cannot be used, or two arguments contradict each other.

Warns
-----
UserWarning
    If an argument is set that the chosen method ignores.

Notes
-----
The arguments and the clients decide which algorithm runs, and `Result.algorithm` names it.

"quasi-newton"
    This is the default for `SADMMClient`s. It is a trust-region method on the server, which learns
    each site's curvature from the site's predictor steps. It has no dual update, and a site usually
    takes no exact solve and no corrector.
"admm"
    This is Algorithm 1 of [1]_, or its variant for the methods "admm", "ssadmm" and "ladmm". The
    method "sadmm" runs it if `rho` is a number, `accelerate` is False, or `initial_local` or
    `initial_dual` is set. The default also turns to it if `SADMMClient`s are mixed with other
    clients, if other clients prove to solve their subproblems exactly, if the features are split
    over the sites, and where "constrained-newton" would run but cannot. The round that shows this
    does not move the model. With `rho="auto"` ADMM tunes ρ and by default uses Anderson
    acceleration, neither of which the paper does.
"newton"
    This is the method "newton", a trust-region method on the sites' exact Hessians.
"constrained-newton"
    This takes Newton steps with the sensitivities of the sites' solutions. It replaces
    "quasi-newton" and "newton" if there is a `coupling`, if the variables have names, or once the
    sites' constraints matter. Unless they have names, the method "sadmm" cannot run it with
    over 256 shared parameters in use at one site, or with `hessian="matrix-free"`.
"kronecker"
    This runs whenever the clients train with a `SiteOptimizer`. It takes steps with sketches of
    each layer's curvature. It is not ADMM, has no test of convergence, and ignores `method`, `tol`,
    `atol`, `proximal_mu` and all arguments that tune ADMM or its local steps. If none of those is
    set, it also serves `SADMMClient`s with a ReLU network in a short run, if the sites are sampled
    or the network and the data are large. docs/drop-in.md has the rule.
"fedprox"
    This is the default if no client is a `SADMMClient`. It averages the clients' models as FedProx
    does, and corrects the drift of those that use `proximal_term`. It has no test of convergence.

Each method ignores these arguments:

- "sadmm": `delta`, `linearization`.
- "admm": `delta`, `linearization`, `switch_radius`, `switch_on`, `stationarity_tolerance`,
  `fresh_hessian`, `on_active_change`.
- "ssadmm": `linearization`, `switch_radius`, `switch_on`.
- "ladmm": `delta`, `switch_radius`, `switch_on`, `stationarity_tolerance`, `fresh_hessian`,
  `on_active_change`.
- "newton": `delta`, `linearization`, `switch_radius`, `switch_on`, `stationarity_tolerance`,
  `fresh_hessian`, `rho`, `accelerate`, `order`, `initial_local`, `initial_dual`.

In addition, "constrained-newton" and "fedprox" ignore `switch_radius`, `switch_on` and
`stationarity_tolerance`. "fedprox" also ignores `hessian`, `fresh_hessian` and `on_active_change`.
Unless `switch_radius` is set, "quasi-newton" ignores `switch_on`, and also `fresh_hessian` unless
`stationarity_tolerance` is. A `SADMMClient` ignores `proximal_mu`.

References
----------
.. [1] D. Krishnamoorthy and V. Kungurtsev, "Sensitivity Assisted Alternating Directions Method of
   Multipliers for Distributed Statistical Learning"."""

_SHARED_PARTS = {"{objective}": _OBJECTIVE, "{parameters}": _PARAMETERS, "{notes}": _NOTES}


def with_shared_documentation(strategy: StrategyClass) -> StrategyClass:
    """Decorate a strategy, to fill in {objective}, {parameters} and {notes} in its docstring."""
    text = inspect.cleandoc(strategy.__doc__ or "")  # `python -OO` removes docstrings.
    for placeholder, part in _SHARED_PARTS.items():
        text = text.replace(placeholder, part)
    strategy.__doc__ = text
    return strategy
