"""The names that Flower does not make public. tests/test_flower_internals.py guards them."""

from flwr.supercore.task_identity import TaskIdentity


def act_as(run: int, node: int) -> None:
    """Let this process make messages, which otherwise only Flower's own runtimes can."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = run, node, 0
