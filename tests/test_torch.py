import federations as fed
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sadmm_flwr import (
    SADMM,
    InputError,
    SADMMClient,
    from_torch,
    proximal_term,
    simulate,
    to_state_dict,
)

FEATURES, LABELS = map(torch.tensor, fed.data("iris"))


def mlp(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 3), *middle, nn.Linear(3, 3))


@pytest.mark.parametrize(
    "activation", [nn.Sigmoid, nn.Tanh, nn.Softplus, nn.SiLU, nn.GELU, nn.Identity]
)
@pytest.mark.parametrize("loss", [nn.MSELoss, nn.CrossEntropyLoss, nn.BCEWithLogitsLoss])
def test_the_problem_is_torchs_loss(activation, loss):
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


def test_the_result_loads_back():
    model, loss = mlp(nn.Tanh()), nn.CrossEntropyLoss()
    data = [TensorDataset(FEATURES[i::3], LABELS[i::3]) for i in range(3)]
    result = simulate(
        SADMM(l1=0.2), [SADMMClient(from_torch(model, loss, part)) for part in data], 40
    )
    model.load_state_dict(to_state_dict(model, result.parameters))
    assert (model(FEATURES.float()).argmax(1) == LABELS).float().mean() > 0.96


@pytest.mark.parametrize(
    ("model", "loss", "cause"),
    [
        (mlp(nn.Dropout()), nn.CrossEntropyLoss(), "Dropout.*l1 or l2"),
        (mlp(nn.Conv1d(1, 1, 1)), nn.CrossEntropyLoss(), "Conv1d.*proximal_term"),
        (mlp(nn.Softplus(beta=2)), nn.CrossEntropyLoss(), "Softplus"),
        (mlp().append(nn.Softmax(1)), nn.CrossEntropyLoss(), "Softmax.*raw outputs"),
        (mlp().append(nn.Sigmoid()), nn.CrossEntropyLoss(), "end with a Linear"),
        (mlp(), nn.L1Loss(), "L1Loss"),
        (mlp(), nn.CrossEntropyLoss(label_smoothing=0.1), "plain"),
        (nn.Linear(5, 3), nn.CrossEntropyLoss(), "the data need"),
    ],
)
def test_what_cannot_be_treated_is_named(model, loss, cause):
    with pytest.raises(InputError, match=cause):
        from_torch(model, loss, TensorDataset(FEATURES, LABELS))


@pytest.mark.parametrize("key", ["proximal_mu", "proximal-mu"])
def test_the_proximal_term_pulls_towards_the_anchor(key):
    model = nn.Linear(2, 1)
    term = proximal_term(model, {key: 0.5})
    with torch.no_grad():
        model.weight += 2
    term().backward()
    assert term().item() == pytest.approx(0.5 / 2 * 8)
    assert model.weight.grad[0].tolist() == pytest.approx([1, 1])


def tied(model):
    model[2].weight = model[0].weight


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (tied, r"shared \(tied\) parameter 2.weight"),
        (lambda model: model[2].bias.requires_grad_(False), "frozen parameter 2.bias"),
        (lambda model: model[0].weight.register_hook(torch.tril), "hooked parameter 0.weight"),
        (lambda model: setattr(model[1], "threshold", 1), "threshold=1"),
        (lambda model: model[1].register_forward_hook(lambda _, __, y: y.clamp(max=4)), "differs"),
        (lambda model: model.register_forward_pre_hook(lambda _, x: 2 * x[0]), "differs"),
    ],
)
def test_what_would_train_another_model_is_refused(change, cause):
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
