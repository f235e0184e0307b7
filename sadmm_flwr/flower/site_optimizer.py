"""Defines `SiteOptimizer`, which replaces the optimiser in a Flower client's own torch loop."""

import json
import math
import time
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from flwr.app import Message
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from sadmm_flwr.client.kronecker.local_pass import LayerPasses, LocalPass
from sadmm_flwr.client.kronecker.torch_blocks import blocks_of, watch
from sadmm_flwr.client.kronecker.torch_loop import BatchSize, LastLayer, LoopChecks, is_sum
from sadmm_flwr.client.kronecker.torch_structure import ExchangedArrays, exchanged_names
from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.flower import kronecker_wire, message_records, wire
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.problems.torch.tensors import to_numpy
from sadmm_flwr.protocol.replies import KroneckerReply, Sender
from sadmm_flwr.protocol.requests import IdentityRequest, KroneckerRequest


class SiteOptimizer:
    """Takes the place of `torch.optim.SGD` in a client's training loop, and builds its reply.

    The strategy is `MessageSADMM()` or `SADMM()`, which recognises the reply and runs the
    algorithm "kronecker". There is no learning rate. The site estimates each layer's curvature from
    its first batches. If the sites' data are alike, it then takes a step after each batch, scaled
    by that curvature. If they differ, it leaves the model as it is and sums its gradient, and the
    server takes the step.

    This method is not in the paper and is not ADMM. It trains a network in few rounds, and claims
    no optimum. Make a new optimiser for each message, and load the message's arrays into the model
    yourself, as under FedAvg.

    Parameters
    ----------
    model : torch.nn.Module
        The model, on any device. The parameters that require a gradient are trained. Buffers that
        training changes are averaged, and the other arrays are not uploaded.
    message : Message or dict
        The message that the `@app.train()` function received, or the config of `NumPyClient.fit`.
    steps : int
        How often the loop will call `step`, such as `epochs * len(trainloader)`.
    reduction : {"auto", "mean", "sum"}, default "auto"
        Whether the loss is the mean or the sum over a batch. By default that is read from the last
        operation that computed it. It matters mainly beside the strategy's `l1` and `l2`, which are
        weighed against the sum of the losses of all rows.

    Examples
    --------
    In an `@app.train()` function, after the model has been loaded::

        optimizer = SiteOptimizer(model, message, steps=len(trainloader))
        for images, labels in trainloader:
            optimizer.zero_grad()
            loss = criterion(model(images), labels)
            loss.backward()
            optimizer.step(loss)
        return optimizer.reply()
    """

    def __init__(
        self,
        model: nn.Module,
        message: Message | Mapping[str, Any],
        steps: int,
        *,
        reduction: str = "auto",
    ) -> None:
        self._started = time.perf_counter()
        if not isinstance(model, nn.Module):
            raise InputError(f"SiteOptimizer needs the model itself, not a {type(model).__name__}")
        self._steps, self._reduction = plain(steps), plain(reduction)
        require_count("steps", self._steps)
        require_choice("reduction", self._reduction, ("auto", "mean", "sum"))
        self._message = message if isinstance(message, Message) else None
        config, sent_names = _contents(message)
        self._request = _kronecker_request(config)
        refuse_privacy_wrappers()

        self._model, self._blocks = model, blocks_of(model)
        if not self._blocks:
            raise InputError("none of the model's parameters requires a gradient")
        names = exchanged_names(model, sent_names, config[kronecker_wire.SHAPES_KEY])
        self._arrays = ExchangedArrays(model, names, self._blocks)
        self._checks, self._batch_size = LoopChecks(model), BatchSize(model)
        self._passes: list[LayerPasses] = [[] for _ in self._blocks]
        self._last_layer = LastLayer(model, [block.layer for block in self._blocks])
        self._layer_hooks = self._last_layer.hooks + [
            block.layer.register_forward_hook(watch(block, passes))
            for block, passes in zip(self._blocks, self._passes, strict=True)
            if block.layer is not None
        ]
        # The model may serve the next message, even if the loop raises before it asks for a reply.
        hooks = [*self._layer_hooks, *self._batch_size.hooks, *self._checks.hooks]
        self._remove_hooks = weakref.finalize(self, _remove, hooks)
        self._pass: LocalPass | None = None  # It begins with the first step.

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the model's gradients, as any optimiser does.

        Parameters
        ----------
        set_to_none : bool, default True
            Whether to drop the gradients, or to fill them with zeros.
        """
        self._checks.note_zero_grad()
        for block in self._blocks:
            for parameter in block.parameters:
                if set_to_none:
                    parameter.grad = None
                elif parameter.grad is not None:
                    parameter.grad.zero_()

    def step(self, loss: Tensor | float | None = None, rows: int | None = None) -> None:
        """Take in a batch's gradient, after `zero_grad()` and `loss.backward()`.

        If the server has found the sites' data to be alike, this moves the model. Otherwise it only
        adds the gradient to a sum, with which the server takes the step.

        Parameters
        ----------
        loss : torch.Tensor or float
            The batch's loss. The larger it is, the longer the step may be.
        rows : int, optional
            The number of examples in the batch. By default it is the first dimension of the first
            tensor that the model is called with. Give it if that is something else, such as time.
            A loop that accumulates gradients must give it, with the loss of all those examples.

        Raises
        ------
        InputError
            If `zero_grad()` or `backward()` was skipped, something else has changed the parameters,
            there are more calls than `steps`, or the loss is not finite.
        """
        try:
            with torch.no_grad():
                self._step(loss, rows)
        except BaseException:
            self._remove_hooks()
            raise

    def _step(self, loss: Any, given_rows: Any) -> None:
        self._checks.require_untouched_parameters()
        self._checks.require_fresh_gradient()
        local = self._pass = self._pass or self._begin()
        if local.taken == self._steps:
            raise InputError(
                f"step was called more often than steps={self._steps}; "
                "give the number of batches in all epochs"
            )
        value = _finite_loss(loss, local.taken + 1)
        rows = self._rows_of_batch(given_rows)
        if self._reduction == "auto":
            self._reduction = "sum" if isinstance(loss, Tensor) and is_sum(loss) else "mean"
        gradients, to_sum = [block.gradient() for block in self._blocks], rows
        if self._reduction == "sum":
            gradients, value, to_sum = [g / rows for g in gradients], value / rows, 1
        moves = local.step(gradients, value, rows, self._passes, to_sum)
        if moves is not None:
            for block, (direction, size) in zip(self._blocks, moves, strict=True):
                block.subtract(direction, size)
        if self._layer_hooks:
            for passes in self._passes:
                passes.clear()
            if not local.is_sketching:
                _remove(self._layer_hooks)
                self._layer_hooks = []
        self._checks.note_step()

    def _rows_of_batch(self, given: Any) -> int:
        """Return the number of examples in this step: the `given` one, or that of the inputs."""
        if given is not None:
            given = plain(given)
            require_count("rows", given)
            return int(given)
        if self._checks.accumulates:
            raise InputError(
                "the loop calls backward() several times for one step; call step(loss, rows) with "
                "the sum of those losses, and the number of examples behind them"
            )
        return self._batch_size.take()

    def _begin(self) -> LocalPass:
        """Return the object that follows this round's batches and computes the step after each.

        It starts from the model's current weights. It is built at the first step, since the user
        may move the model to another device after making the optimiser.
        """
        weights = [block.weights() for block in self._blocks]

        def convert(array: Array, index: int) -> Tensor:
            return torch.from_numpy(array).to(weights[index])

        structure = self._arrays.structure()
        local = LocalPass(self._request, structure, weights, self._steps, convert, to_numpy)
        local.last_layer = self._last_layer.index
        return local

    def reply(self, metrics: Mapping[str, Any] | None = None) -> Any:
        """Return what the client is to answer, once the loop has taken all its steps.

        Parameters
        ----------
        metrics : dict or MetricRecord, optional
            Your own metrics, such as `{"train_loss": 0.3}`. An entry "num-examples" replaces the
            number of rows that the loop has seen, by which the site is weighed. Give it if the loop
            makes several passes, so that `l1` and `l2` are weighed against each row once.

        Returns
        -------
        Message or tuple
            A `Message` for an `@app.train()` function. If the optimiser was given a config, it is
            the arrays, the number of rows and the metrics that `NumPyClient.fit` returns.

        Raises
        ------
        InputError
            If the loop took another number of steps than `steps`, or a gradient was not finite.
        """
        self._remove_hooks()
        taken = 0 if self._pass is None else self._pass.taken
        if self._pass is None or taken != self._steps:
            raise InputError(
                f"step was called {taken} times, but steps={self._steps}; "
                "give the number of batches in all epochs"
            )
        self._checks.require_untouched_parameters()
        own_metrics = plain(dict(metrics or {}))
        rows = own_metrics.pop(message_records.EXAMPLES_KEY, self._pass.rows)
        require_count(message_records.EXAMPLES_KEY, rows)
        arrays, entries = self._encoded(self._pass, rows)
        if self._message is None:
            return arrays, rows, own_metrics | entries
        numbered = ((str(index), array) for index, array in enumerate(arrays))
        return message_records.training_reply(self._message, numbered, rows, entries, own_metrics)

    def _encoded(self, local: LocalPass, rows: int) -> tuple[list[Array], dict[str, Any]]:
        """Return this round's reply to the server, encoded as Flower's arrays and metrics.

        `local` has the results of the round's batches, and `rows` is the site's number of examples.
        Raise an `InputError` if a gradient was not finite.
        """
        if self._request.buffers is None:
            buffers = self._arrays.changed_buffers()
        else:
            buffers = self._arrays.buffers(json.loads(self._request.buffers))
        structure = replace(local.structure, buffers=tuple(buffers))
        with np.errstate(invalid="ignore"):
            reply = local.reply(structure, [block.weights() for block in self._blocks])
        _require_finite(reply)
        reply.gives_outputs = self._last_layer.gives_outputs
        reply.sender = Sender(rows, round=self._request.round)
        reply.sender.seconds = time.perf_counter() - self._started
        if self._request.first_contact:
            reply.sender.knows = f"{IdentityRequest.name} {KroneckerRequest.name}"
        return kronecker_wire.encode_reply(reply, list(map(to_numpy, buffers.values())))


def _remove(hooks: Iterable[RemovableHandle]) -> None:
    """Take these hooks off the user's model. One that is off already stays so."""
    for hook in hooks:
        hook.remove()


def _contents(message: Message | Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the config entries and the arrays' names in what a `SiteOptimizer` was given.

    That is a Flower `Message`, or the config of `NumPyClient.fit`, which has no names. Raise an
    `InputError` for anything else, such as a learning rate.
    """
    if isinstance(message, Message):
        config = message_records.config_in(message.content)
        return config, list(next(iter(message.content.array_records.values()), ()))
    if not isinstance(message, Mapping):
        raise InputError(
            "SiteOptimizer has no learning rate; its second argument is the Message, or the config "
            f"of NumPyClient.fit, not a {type(message).__name__}"
        )
    return dict(message), []


def _kronecker_request(config: Mapping[str, Any]) -> KroneckerRequest:
    """Return what the server asks of a `SiteOptimizer` in this round, from Flower's config.

    Raise an `InputError` if the server's strategy is not from this package, or if the run has begun
    with sites that use no `SiteOptimizer`.
    """
    if not wire.is_sadmm_message(config):
        raise InputError(
            "SiteOptimizer needs the strategy MessageSADMM, or SADMM in Flower's older API; "
            "in an @app.train() function, it also needs the whole Message and not only its config"
        )
    if kronecker_wire.SHAPES_KEY not in config:
        raise InputError("this site uses a SiteOptimizer, and the sites before it do not")
    return kronecker_wire.decode_request(config)


def _finite_loss(loss: Any, number: int) -> float:
    """Return the loss of batch `number` as a number, or raise an `InputError`."""
    if isinstance(loss, Tensor) and loss.numel() == 1:
        loss = loss.item()
    if not isinstance(loss, int | float | np.floating):
        raise InputError("step needs the batch's loss as one number, as in optimizer.step(loss)")
    if not math.isfinite(loss):
        raise InputError(f"the loss of batch {number} is {loss}; check its rows, and the loss")
    return float(loss)


def _require_finite(reply: KroneckerReply) -> None:
    """Raise an `InputError` if a site's reply shows that training met a non-finite gradient."""
    figures = (reply.move_scales, reply.gradient_scales, reply.sketches_scales, reply.traces)
    if not all(np.isfinite(values).all() for values in figures if values is not None):
        raise InputError(
            "the loss was finite, but its gradient was not; look for a root, a logarithm or a "
            "division at zero in the model"
        )
