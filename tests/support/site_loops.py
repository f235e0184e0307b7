"""Runs torch training loops that use a SiteOptimizer, in both of Flower's APIs."""

from dataclasses import dataclass, field

import torch
from flwr.app import ArrayRecord
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from torch import nn
from torch.nn import functional

from sadmm_flwr import MessageSADMM, SiteOptimizer
from simulations.grid import direct_grid


def usual_loop(optimizer, model, batches, criterion):
    for inputs, targets in batches:
        optimizer.zero_grad()
        loss = criterion(model(inputs), targets)
        loss.backward()
        optimizer.step(loss)


@dataclass
class Project:
    """A Flower project. Every message builds the model anew, as a deployed client must."""

    make_model: object
    sites: list  # for each, its inputs and targets
    criterion: object = functional.cross_entropy
    loop: object = usual_loop
    epochs: int = 1
    batch: int = 32
    exchanges: list = field(default_factory=list)  # each training message, with its reply

    def model(self, state=None):
        torch.manual_seed(0)
        model = self.make_model()
        if state is not None:
            model.load_state_dict(state)
        return model

    def train(self, index, state, message):
        model, (inputs, targets) = self.model(state), self.sites[index]
        batches = self.epochs * list(
            zip(inputs.split(self.batch), targets.split(self.batch), strict=True)
        )
        optimizer = SiteOptimizer(model, message, steps=len(batches))
        self.loop(optimizer, model, batches, self.criterion)
        return optimizer.reply({"num-examples": len(targets), "batches": len(batches)})

    def grid(self, before=lambda index, message: None):
        """`before` may raise, or return a reply in place of the site's own."""
        app = ClientApp()

        @app.train()
        def train(message, context):
            index = context.node_config["partition-id"]
            state = message.content["arrays"].to_torch_state_dict()
            reply = before(index, message) or self.train(index, state, message)
            self.exchanges.append((message, reply))
            return reply

        return direct_grid(app, len(self.sites))

    def numpy_grid(self):
        clients = self.numpy_clients()
        app = ClientApp(lambda context: clients[context.node_config["partition-id"]].to_client())
        return direct_grid(app, len(clients))

    def run(self, rounds, grid=None, **options):
        strategy = MessageSADMM(fraction_evaluate=0.0, **options)
        return strategy.start(grid or self.grid(), ArrayRecord(self.model().state_dict()), rounds)

    def numpy_clients(self):
        return [_Client(self, index) for index in range(len(self.sites))]

    @torch.no_grad()
    def loss(self, result=None):
        """The loss on all rows, of a run's model or else of the initial one."""
        model = self.model(result and result.arrays.to_torch_state_dict()).eval()
        inputs, targets = map(torch.cat, zip(*self.sites, strict=True))
        return float(self.criterion(model(inputs), targets))


class _Client(NumPyClient):
    def __init__(self, project, index):
        self.project, self.index = project, index

    def get_parameters(self, config):
        return [tensor.numpy() for tensor in self.project.model().state_dict().values()]

    def fit(self, parameters, config):
        names = self.project.model().state_dict()
        state = dict(zip(names, map(torch.tensor, parameters), strict=True))
        return self.project.train(self.index, state, config)


def divide(inputs, targets, count, alike):
    """Deal the rows to sites at random, or in the order of their targets, and shuffle each site."""
    generator = torch.Generator().manual_seed(1)
    order = torch.arange(len(targets)) if alike else targets.ravel().argsort(stable=True)
    parts = [part[torch.randperm(len(part), generator=generator)] for part in order.chunk(count)]
    return [(inputs[part], targets[part]) for part in parts]


def classes(shape=(8,), count=3, alike=True, rows=384):
    """Sites with three classes, whose rows are noise around each class's own pattern."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(3, (rows,), generator=generator)
    patterns = torch.randn(3, *shape, generator=generator)
    inputs = patterns[labels] + 0.5 * torch.randn(rows, *shape, generator=generator)
    return divide(inputs, labels, count, alike)


def mlp():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 3))
