"""Tests that `from_torch` reproduces torch's loss and derivatives, or says why it cannot."""

import copy
import pickle
import random
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import huber
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from sadmm_flwr import (
    SADMM,
    InputError,
    SADMMClient,
    from_torch,
    simulate,
    to_state_dict,
)
from tests.support import federations as fed

FEATURES, LABELS = map(torch.tensor, fed.data("iris"))


def mlp(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 3), *middle, nn.Linear(3, 3))


@pytest.mark.parametrize(
    "activation",
    [
        nn.Sigmoid,
        nn.Tanh,
        nn.Softplus,
        nn.SiLU,
        nn.GELU,
        nn.Identity,
        nn.ReLU,
        nn.LeakyReLU,
        nn.ELU,
    ],
)
@pytest.mark.parametrize("loss", [nn.MSELoss, nn.CrossEntropyLoss, nn.BCEWithLogitsLoss])
def test_loss_and_gradient_equal_torchs_for_each_activation_and_loss(activation, loss):
    model = nn.Sequential(
        nn.Flatten(),
        mlp(activation()),
        activation(),
        nn.Linear(3, 1 if loss is nn.BCEWithLogitsLoss else 3, bias=False),
    ).double()
    targets = {nn.MSELoss: FEATURES[:, 1:], nn.CrossEntropyLoss: LABELS}.get(
        loss, (LABELS[:, None] > 1).double()
    )
    problem = from_torch(model, loss(), TensorDataset(FEATURES.reshape(-1, 2, 2), targets))
    expected = loss(reduction="sum")(model(FEATURES), targets)
    expected.backward()
    value, gradient = problem.gradient(problem.start())
    assert value == pytest.approx(expected.item())
    np.testing.assert_allclose(
        gradient, torch.cat([p.grad.ravel() for p in model.parameters()]), atol=1e-9
    )


class Net(nn.Module):
    """A network with any given `forward`, whose layers are defined in reverse order of use."""

    def __init__(self, forward, outputs=3, **more):
        super().__init__()
        self.last, self.first, self.steps = nn.Linear(5, outputs), nn.Linear(4, 5), forward
        for name, module in more.items():
            self.add_module(name, module)

    def forward(self, x):
        return self.steps(self, x)


def relu_forward(net, x):
    return net.last(F.relu(net.first(x.view(x.size(0), -1))))


def with_control_flow(net, x):
    rows, _ = x.shape
    hidden = net.first(torch.flatten(x, 1) if x.dim() > 2 else x / 2).relu_()
    return F.log_softmax(net.last(F.dropout(hidden, training=net.training).reshape(rows, 5)), dim=1)


def under_no_grad(net, x):
    with torch.no_grad():
        x = net.first(x).sin()
    return net.last(x)


def batch_norm(width, kind=nn.BatchNorm1d, **options):
    layer = kind(width, **options).eval()
    for tensor in layer.state_dict().values():
        if tensor.is_floating_point():
            tensor.uniform_(0.5, 2)
    return layer


def frozen(*layers):
    return nn.Sequential(*layers).requires_grad_(False)


def frozen_cnn():
    norm = batch_norm(2, nn.BatchNorm2d).train()
    front = frozen(nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 2, 2, padding=1), norm, nn.MaxPool2d(2))
    return nn.Sequential(front, nn.Flatten(), nn.Linear(2, 3))


CLASS_WEIGHTS = torch.tensor([0.5, 0.0, 3.0]).double()
MULTILABEL_TARGETS = (FEATURES[:, :3] > 0).double()
SETUPS = {
    "a custom forward": (lambda: Net(relu_forward), F.cross_entropy, LABELS),
    "control flow": (lambda: Net(with_control_flow), F.nll_loss, LABELS),
    "a front under no_grad": (lambda: Net(under_no_grad), F.cross_entropy, LABELS),
    "constants": (lambda: mlp(nn.LeakyReLU(0.2, True), nn.ELU(0.5)), F.cross_entropy, LABELS),
    "dropout": (lambda: mlp(nn.ReLU(True), nn.Dropout()), F.cross_entropy, LABELS),
    "BatchNorm": (lambda: mlp(batch_norm(3), nn.Tanh()), F.cross_entropy, LABELS),
    "BatchNorm everywhere": (
        lambda: nn.Sequential(batch_norm(4), mlp(nn.ELU(), batch_norm(3, affine=False))),
        F.cross_entropy,
        LABELS,
    ),
    "a frozen CNN": (frozen_cnn, F.cross_entropy, LABELS),
    "a frozen middle": (lambda: mlp(nn.Tanh(), frozen(nn.Linear(3, 3))), F.cross_entropy, LABELS),
    "class weights": (mlp, partial(F.cross_entropy, weight=CLASS_WEIGHTS), LABELS),
    "smoothing": (mlp, partial(F.cross_entropy, weight=CLASS_WEIGHTS, label_smoothing=0.1), LABELS),
    "probabilities": (mlp, F.cross_entropy, FEATURES[:, :3].softmax(1)),
    "LogSoftmax": (
        lambda: mlp().append(nn.LogSoftmax(1)),
        partial(F.nll_loss, weight=CLASS_WEIGHTS),
        LABELS,
    ),
    "Sigmoid": (
        lambda: Net(lambda net, x: torch.sigmoid(relu_forward(net, x))[:, 0], 1),
        F.binary_cross_entropy,
        MULTILABEL_TARGETS[:, 0],
    ),
    "several labels": (
        mlp,
        partial(F.binary_cross_entropy_with_logits, pos_weight=CLASS_WEIGHTS),
        MULTILABEL_TARGETS,
    ),
    "a last activation": (lambda: mlp().append(nn.Sigmoid()), F.mse_loss, MULTILABEL_TARGETS),
    "Unflatten": (
        lambda: mlp(nn.Unflatten(1, (3, 1)), batch_norm(3), nn.Tanh(), nn.Flatten()),
        F.cross_entropy,
        LABELS,
    ),
    "unflattened outputs": (
        lambda: Net(lambda net, x: torch.unflatten(relu_forward(net, x), 1, (2, -1)), 4),
        F.mse_loss,
        FEATURES.reshape(-1, 2, 2),
    ),
    "Huber": (lambda: mlp(nn.Tanh()), partial(F.huber_loss, delta=0.7), FEATURES[:, 1:]),
    "smooth L1": (lambda: mlp(batch_norm(3)), partial(F.smooth_l1_loss, beta=0.4), FEATURES[:, 1:]),
}


@pytest.mark.filterwarnings("ignore:from_torch")
@pytest.mark.parametrize("name", SETUPS)
def test_ordinary_models_have_torchs_derivatives(name):
    torch.manual_seed(0)
    make, loss, targets = SETUPS[name]
    model = make().double()
    before = copy.deepcopy(model.state_dict())
    problem = from_torch(model, loss, DataLoader(TensorDataset(FEATURES, targets), 149, True))
    assert model.training
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    expected = loss(model.eval()(FEATURES), targets, reduction="sum")
    free = [parameter for parameter in model.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(expected, free, create_graph=True, allow_unused=True)
    trained = [p for p, part in zip(free, gradients, strict=True) if part is not None]
    gradient = torch.cat([part.ravel() for part in gradients if part is not None])
    direction = torch.randn_like(gradient)
    product = torch.cat(
        [part.ravel() for part in torch.autograd.grad(gradient @ direction, trained)]
    )
    problem, x = pickle.loads(pickle.dumps(problem)), problem.start()  # as for Ray's workers
    assert problem.loss(x) == pytest.approx(expected.item())
    np.testing.assert_allclose(problem.gradient(x)[1], gradient.detach(), atol=1e-9)
    np.testing.assert_allclose(problem.hessian_operator(x)(direction.numpy()), product, atol=1e-8)
    np.testing.assert_allclose(problem.hessian(x)[2] @ direction.numpy(), product, atol=1e-8)


def assert_loss_and_gradient_equal_torchs(model, loss, features, targets):
    problem = from_torch(model, loss, TensorDataset(features, targets))
    expected = loss(model(features), targets)
    expected.backward()
    value, gradient = problem.gradient(problem.start())
    assert value == pytest.approx(expected.item(), rel=1e-5)
    expected_gradient = torch.cat([parameter.grad.ravel() for parameter in model.parameters()])
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-4, atol=1e-4)


CASTS = {
    "to(float32)": lambda value, data: value.to(torch.float32),
    "to(dtype=)": lambda value, data: value.to(dtype=data.dtype),
    "to(device)": lambda value, data: value.to(data.device),
    "to(device, dtype)": lambda value, data: value.to("cpu", torch.float32, copy=True),
    "to(other)": lambda value, data: value.to(data),
    "double and float": lambda value, data: value.double().cpu().float(),
    "type(dtype)": lambda value, data: value.type(torch.float32),
    "type(class)": lambda value, data: value.type(torch.FloatTensor),
    "type(text)": lambda value, data: value.type(value.type()),
    "type_as": lambda value, data: value.type_as(data),
}


@pytest.mark.parametrize("name", CASTS)
def test_data_weights_and_outputs_may_be_cast_to_full_precision(name):
    cast = CASTS[name]

    def forward(net, x):
        hidden = cast(net.first(cast(x, x)), x).tanh()
        return cast(F.linear(hidden, cast(net.last.weight, x), net.last.bias), x)

    torch.manual_seed(0)
    loss = nn.CrossEntropyLoss(reduction="sum")
    assert_loss_and_gradient_equal_torchs(Net(forward), loss, FEATURES.float(), LABELS)


def test_the_data_may_be_cast_to_a_trained_weights_dtype_before_a_frozen_layer():
    def forward(net, x):
        return relu_forward(net, net.front(x.type_as(net.last.weight)))

    torch.manual_seed(0)
    model = Net(forward, front=frozen(nn.Linear(4, 4)))
    problem = from_torch(model, F.cross_entropy, TensorDataset(FEATURES, LABELS))
    expected = F.cross_entropy(model(FEATURES), LABELS, reduction="sum").item()
    assert problem.loss(problem.start()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("cast", "dtype"),
    [
        (lambda value: value.half(), "float16"),
        (lambda value: value.to(torch.bfloat16), "bfloat16"),
    ],
)
def test_a_cast_to_half_precision_is_refused(cast, dtype):
    model = Net(lambda net, x: net.last(cast(net.first(x)).float()))
    with pytest.raises(InputError, match=f"a cast to torch.{dtype} in Net.*SiteOptimizer"):
        from_torch(model, F.cross_entropy, TensorDataset(FEATURES, LABELS))


@pytest.mark.parametrize(
    "loss",
    [
        nn.HuberLoss(reduction="sum"),
        nn.HuberLoss(reduction="sum", delta=0.3),
        nn.SmoothL1Loss(reduction="sum"),
        nn.SmoothL1Loss(reduction="sum", beta=2),
        lambda z, y: F.huber_loss(z, y, "sum", 0.5),
    ],
)
def test_hubers_loss_and_gradient_equal_torchs(loss):
    assert_loss_and_gradient_equal_torchs(mlp(nn.Tanh()).double(), loss, FEATURES, FEATURES[:, 1:])


def test_a_linear_huber_regression_has_its_traits_and_reports_the_squared_error():
    model = nn.Linear(4, 1).double()
    targets = LABELS[:, None] + 5.0
    problem = from_torch(model, nn.HuberLoss(), TensorDataset(FEATURES, targets))
    assert (problem.convex, problem.smooth) == (True, True)
    assert (problem.quadratic, problem.separable, problem.classifier) == (False, False, False)
    expected = F.mse_loss(model(FEATURES), targets.double()).item()
    assert problem.metrics(problem.start()) == pytest.approx({"mse": expected})


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize(
    ("loss", "factor"), [(nn.HuberLoss(delta=0.5), 1), (nn.SmoothL1Loss(beta=0.5), 2)]
)
def test_a_linear_huber_regression_reaches_scipys_optimum(loss, factor, offset, method):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(90, 3))
    targets = offset + features @ [1, -2, 0.5] + 0.5 * generator.standard_t(2, size=90)
    design = np.column_stack([features, np.ones(90)])
    least_squares = np.linalg.lstsq(design, targets, rcond=None)[0]
    optimum = minimize(lambda x: factor * huber(0.5, design @ x - targets).sum(), least_squares)

    torch.manual_seed(0)
    model = nn.Linear(3, 1)
    parts = [
        TensorDataset(torch.tensor(features[i::3]), torch.tensor(targets[i::3])) for i in range(3)
    ]
    problems = [from_torch(model, loss, part) for part in parts]
    # With the offset, all residuals start in the linear part, where the Hessian is zero.
    assert any(problem.hessian(problem.start())[2].any() for problem in problems) == (offset == 0)
    result = simulate(SADMM(method=method), map(SADMMClient, problems))
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum.fun, rel=1e-9)
    np.testing.assert_allclose(np.append(*result.parameters), optimum.x, atol=1e-4)


def test_one_warning_lists_all_differences_from_training_in_torch():
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            return FEATURES[index] + torch.randn(4), LABELS[index]

    model = nn.Sequential(nn.Dropout(), frozen_cnn(), nn.Dropout(), nn.Linear(3, 3))
    loader, losses = DataLoader(Augmented(LABELS), 32, shuffle=True), []
    for _ in range(2):
        with pytest.warns(UserWarning, match="dropout is off.*drawn once.*statistics") as notes:
            problem = from_torch(model, nn.CrossEntropyLoss(), loader)
        assert len(notes) == 1
        losses.append(problem.loss(problem.start()))
    assert losses[0] == losses[1]


@pytest.mark.parametrize("name", ["several labels", "class weights"])
def test_separable_data_are_detected_with_weighted_and_multilabel_targets(name):
    data = TensorDataset(FEATURES, SETUPS[name][2])
    problem = from_torch(nn.Linear(4, 3), SETUPS[name][1], data)
    assert simulate(SADMM(), [SADMMClient(problem)], 200).status == "separated"


def test_every_kind_of_batch_gives_the_same_problem():
    pairs = TensorDataset(FEATURES, LABELS)
    dicts = [{"img": u, "label": int(y)} for u, y in pairs]
    columns = [{"a": u[:3].tolist(), "b": float(u[3]), "id": "x", "kind": y} for u, y in pairs]
    problems = [from_torch(model := mlp(nn.Tanh()), nn.CrossEntropyLoss(), pairs)]
    state = torch.get_rng_state()
    problems.append(from_torch(model, nn.CrossEntropyLoss(), dicts))
    assert torch.equal(state, torch.get_rng_state())
    problems.append(from_torch(model, nn.CrossEntropyLoss(), DataLoader(dicts, 32, shuffle=True)))
    problems.append(from_torch(model, nn.CrossEntropyLoss(), columns, keys=(["a", "b"], "kind")))
    losses = [problem.loss(problem.start()) for problem in problems]
    assert losses == pytest.approx(losses[:1] * 4)


def test_a_result_loads_back_into_the_model():
    model, loss = mlp(nn.Tanh()), nn.CrossEntropyLoss()
    data = [TensorDataset(FEATURES[i::3], LABELS[i::3]) for i in range(3)]
    result = simulate(
        SADMM(l1=0.2), [SADMMClient(from_torch(model, loss, part)) for part in data], 40
    )
    model.load_state_dict(to_state_dict(model, result.parameters))
    assert (model(FEATURES.float()).argmax(1) == LABELS).float().mean() > 0.96


@pytest.mark.filterwarnings("error::sadmm_flwr.ConvergenceWarning")
def test_a_relu_network_ends_without_a_warning():
    model = mlp(nn.ReLU())
    data = [TensorDataset(FEATURES[i : i + 50], LABELS[i : i + 50]) for i in (0, 50, 100)]
    clients = [SADMMClient(from_torch(model, F.cross_entropy, part)) for part in data]
    early, late = (simulate(SADMM(l2=0.1), clients, rounds) for rounds in (5, 300))
    assert (early.status, early.succeeded) == ("max_rounds", False)
    assert (late.status, late.succeeded) == ("settled", True)
    model.load_state_dict(to_state_dict(model, late.parameters))
    assert (model(FEATURES.float()).argmax(1) == LABELS).float().mean() > 0.96


CONV = r"layer conv \(Conv1d\).*requires_grad_\(False\).*sadmm_flwr.SiteOptimizer"


@pytest.mark.parametrize(
    ("model", "loss", "cause"),
    [
        (Net(lambda n, x: n.conv(x[:, None]), conv=nn.Conv1d(1, 1, 1)), F.cross_entropy, CONV),
        (mlp(nn.LayerNorm(3)), F.cross_entropy, r"layer 1 \(LayerNorm\).*freeze"),
        (mlp(frozen(nn.LayerNorm(3))), F.cross_entropy, r"layer 1.0 \(LayerNorm\)"),
        (mlp(nn.BatchNorm1d(3)), F.cross_entropy, r"BatchNorm1d.*model.eval\(\)"),
        (mlp(nn.ReLU6(inplace=True)), F.cross_entropy, "ReLU6.*use ReLU"),
        (mlp(nn.Softplus(beta=2)), nn.CrossEntropyLoss(), "Softplus.*beta=2"),
        (mlp().append(nn.Softmax(1)), nn.CrossEntropyLoss(), "Softmax.*raw outputs"),
        (mlp().append(nn.LogSoftmax(0)), nn.NLLLoss(), "differs"),
        (mlp(), nn.NLLLoss(), "LogSoftmax with NLLLoss"),
        (mlp(), nn.MultiMarginLoss(), "MultiMarginLoss.*use MSELoss"),
        (mlp(), lambda z, y: F.cross_entropy(z, y) + z.square().sum(), "square in the loss"),
        (Net(lambda n, x: relu_forward(n, x) + x[:, :3]), F.cross_entropy, "add in Net"),
        (Net(lambda n, x: relu_forward(n, x).mul_(2)), F.cross_entropy, "mul in Net"),
        (
            Net(lambda n, x: relu_forward(n, x - x.mean(0))),
            F.cross_entropy,
            "other rows of a batch",
        ),
        (Net(lambda n, x: relu_forward(n, x) / 2), F.cross_entropy, "div in Net.*temperature"),
        (mlp(nn.BatchNorm1d(3, affine=False)), F.cross_entropy, r"BatchNorm1d.*model.eval\(\)"),
        (nn.Linear(4, 1), lambda z, y: F.mse_loss(y, z), "the outputs first"),
        (mlp(), lambda z, y: F.cross_entropy({}["logits"], y), r"KeyError\('logits'\)"),
        (mlp().requires_grad_(False), F.cross_entropy, "no parameter"),
        (nn.Linear(4, 1), F.binary_cross_entropy_with_logits, "between 0 and 1"),
        (nn.LazyLinear(3), F.cross_entropy, "run it once"),
        (Net(lambda n, x: (relu_forward(n, x), x)), F.cross_entropy, "one tensor, not a tuple"),
        (nn.Linear(4, 1), nn.SmoothL1Loss(beta=0), "beta=0.*positive.*SiteOptimizer"),
        (nn.Linear(4, 1), lambda z, y: F.l1_loss(z[:, 0], y), "l1_loss.*HuberLoss.*SiteOptimizer"),
        (
            nn.Linear(4, 1),
            lambda z, y: F.huber_loss(z, y, delta=1 / len(y)),
            "differs.*SiteOptimizer",
        ),
        (
            nn.Sequential(nn.Linear(4, 6), nn.Unflatten(1, (3, 2)), nn.Linear(2, 1)),
            F.cross_entropy,
            r"layer 2 \(Linear\).*all of a row's values.*SiteOptimizer",
        ),
        (mlp(), nn.CrossEntropyLoss, r"CrossEntropyLoss\(\)"),
        (nn.Linear(4, 2), F.cross_entropy, "class indices, 0 to 1"),
        (nn.Linear(5, 3), nn.CrossEntropyLoss(), "the data need"),
    ],
)
def test_an_unconvertible_model_is_refused_with_its_culprit_named(model, loss, cause):
    with pytest.raises(InputError, match=cause):
        from_torch(model, loss, TensorDataset(FEATURES, LABELS))


def clip_behind_autograd(module, inputs, output):
    output.data.clamp_(max=4)


def tie_weights(model):
    model[2].weight = model[0].weight


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (tie_weights, r"shared \(tied\) parameter 2.weight"),
        (lambda model: nn.utils.parametrizations.weight_norm(model[2]), "weight_norm"),
        (lambda model: model[0].weight.register_hook(torch.tril), "hooked parameter 0.weight"),
        (lambda model: setattr(model[1], "threshold", 1), "threshold=1"),
        (lambda model: model[1].register_forward_hook(lambda _, __, y: y.clamp(max=4)), "use ReLU"),
        (lambda model: model[1].register_full_backward_hook(lambda _, x, __: x), "backward hook"),
        (lambda model: model[1].register_forward_hook(clip_behind_autograd), "differs"),
    ],
)
def test_ties_hooks_and_changed_options_are_refused(change, cause):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 3), nn.Softplus(), nn.Linear(3, 3))
    data = TensorDataset(torch.rand(12, 3), torch.arange(12) % 3)
    assert from_torch(model, nn.CrossEntropyLoss(), data).rows == 12
    change(model)
    with pytest.raises(InputError, match=cause):
        from_torch(model, nn.CrossEntropyLoss(), data)


def test_rows_that_torch_would_skip_or_repeat_are_refused():
    model, data = nn.Linear(3, 3), TensorDataset(torch.rand(12, 3), torch.arange(12) % 3)
    with pytest.raises(InputError, match="ignore_index"):
        from_torch(model, nn.CrossEntropyLoss(ignore_index=2), data)
    samplers = torch.utils.data
    for options, cause in [
        ({"batch_size": 5, "drop_last": True}, "drop_last"),
        ({"batch_sampler": samplers.BatchSampler(range(12), 5, True)}, "drop_last"),
        ({"sampler": samplers.RandomSampler(data, replacement=True)}, "at random"),
    ]:
        with pytest.raises(InputError, match=cause):
            from_torch(model, nn.CrossEntropyLoss(), DataLoader(data, **options))


def test_a_threshold_that_changes_between_batches_is_refused():
    loader = DataLoader(TensorDataset(FEATURES, LABELS), 50)
    with pytest.raises(InputError, match="loss depend on the batch"):
        from_torch(nn.Linear(4, 1), lambda z, y: F.huber_loss(z, y, delta=1.0 + y.max()), loader)


def centred_beside_a_large_column(x):
    return torch.hstack([x[:, :1] + 1e4, x[:, 1:] - x[:, 1:].mean(0)])


@pytest.mark.parametrize("front", [centred_beside_a_large_column, lambda x: x / x.max()])
def test_a_front_that_scales_by_the_batch_is_refused(front):
    order = FEATURES.max(1).values.argsort(descending=True)
    data = TensorDataset(FEATURES[order], LABELS[order])
    with pytest.raises(InputError, match="other rows of a batch"):
        from_torch(Net(lambda net, x: relu_forward(net, front(x))), F.cross_entropy, data)


def test_a_forward_may_keep_activations_and_change_buffers():
    def forward(net, x):
        net.calls += 1
        net.hidden = net.first(x).tanh()
        return net.last(net.hidden)

    model = Net(forward).double()
    model.register_buffer("calls", torch.tensor(0))
    expected = F.cross_entropy(model(FEATURES), LABELS, reduction="sum").item()
    problem = from_torch(model, F.cross_entropy, TensorDataset(FEATURES, LABELS))
    assert problem.loss(problem.start()) == pytest.approx(expected)
    assert SADMMClient(problem).get_parameters({})[0] == model.calls.item() == 1


@pytest.mark.parametrize("draw", [random.random, np.random.rand])
def test_transforms_with_pythons_or_numpys_generator_repeat_and_leave_its_state(draw):
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            return FEATURES[index] + draw(), LABELS[index]

    model, losses, generator = mlp(), [], torch.Generator()
    loader = DataLoader(Augmented(LABELS), 64, shuffle=True, generator=generator)
    for seed in (1, 2):
        for each in (random, np.random):
            each.seed(seed)
        with pytest.warns(UserWarning, match="drawn once"):
            problem = from_torch(model, F.cross_entropy, loader)
        losses.append(problem.loss(problem.start()))
        assert random.random() == random.Random(seed).random()
        assert np.random.rand() == np.random.RandomState(seed).rand()  # noqa: NPY002
    assert losses[0] == losses[1]
    assert torch.equal(generator.get_state(), torch.Generator().get_state())


@pytest.mark.parametrize("data", [(FEATURES, LABELS), {"x": FEATURES}, [(object(), 1)]])
def test_data_that_are_no_samples_are_refused(data):
    with pytest.raises(InputError, match="TensorDataset"):
        from_torch(mlp(), F.cross_entropy, data)


def test_the_bias_of_a_frozen_weight_is_not_penalised():
    model = nn.Linear(4, 1).double()
    model.weight.requires_grad_(False)
    data = TensorDataset(FEATURES, LABELS + 5.0)
    result = simulate(SADMM(l2=50.0), [SADMMClient(from_torch(model, F.mse_loss, data))])
    expected = (LABELS + 5.0 - FEATURES @ model.weight[0]).mean().item()
    assert result.parameters[1] == pytest.approx([expected])


@pytest.mark.parametrize("label", range(3))
def test_a_site_with_one_class_is_converted_however_small_its_loss_gets(label):
    model = nn.Linear(1, 3).double()
    for value in range(0, 40, 2):
        row, target = torch.tensor([[value]]).double(), torch.tensor([label])
        problem = from_torch(model, F.cross_entropy, TensorDataset(row, target))
        expected = F.cross_entropy(model(row), target).item()
        assert problem.loss(problem.start()) == pytest.approx(expected)
