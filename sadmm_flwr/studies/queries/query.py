"""A question to the sites, and how it and its answer travel."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, flatten, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.validation import validated
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.queries.site import Site

Answer = TypeVar("Answer")
Message = tuple[list[Array], int, dict[str, Any]]  # as a `NumPyClient`'s fit returns it

# Keys of a request. A query's arrays follow ARGUMENTS, with their names.
JOB, TASK, ARGUMENTS = (wire.PREFIX + key for key in ("job", "task", "arguments"))
# Keys of an answer: JSON, and numbers that add up over the sites.
ANSWER, SUMS = wire.PREFIX + "answer", wire.PREFIX + "sums"

QUERIES: dict[str, type["Query[Any]"]] = {}


@dataclass(frozen=True)
class Disclosure:
    """What an answer gives away. A site's rules go by this, and its audit log records it."""

    what: str
    figures: bool = True  # it holds more than names and kinds
    methods: tuple[str, ...] = ()  # the rules must allow one of these, which disclose as much
    own_estimates: bool = False  # a site's rules can forbid these and allow the rest of the run


@dataclass(frozen=True)
class Query(ABC, Generic[Answer]):
    """A subclass is a dataclass of the request's arguments: JSON values, and flat arrays."""

    name: ClassVar[str]
    merges_cells: ClassVar[bool] = False  # it overrides `merge_cells`
    ends_run: ClassVar[bool] = False  # the site can drop its rows from memory afterwards

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            QUERIES[cls.name] = cls

    @abstractmethod
    def discloses(self) -> Disclosure: ...

    @abstractmethod
    def compute(self, site: Site) -> Answer: ...

    @abstractmethod
    def reply(self, answer: Answer) -> Message:
        """At the site."""

    @abstractmethod
    def read(self, metrics: Mapping[str, Any]) -> Answer:
        """At the coordinator. Raises KeyError, TypeError or ValueError if it is not sound."""

    def merge_cells(self, sums: Any, least: int) -> Any:
        """The answer without a count below `least`. Under masks it is given all sites' sum."""
        return sums

    def summands(self, answer: Answer) -> Sums:
        """The answer as numbers that add up over the sites, so that they can be masked."""
        raise InputError(f"the answer to '{self.name}' cannot be masked")

    def config(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {name: v for name, v in values.items() if isinstance(v, np.ndarray)}
        plain = json.dumps({k: v for k, v in values.items() if k not in arrays}, default=asdict)
        packed = {f"{ARGUMENTS}-{name}": v.astype("<f8").tobytes() for name, v in arrays.items()}
        return {TASK: self.name, ARGUMENTS: plain} | packed


def from_config(config: Mapping[str, Any]) -> Query[Any]:
    if (kind := QUERIES.get(config[TASK])) is None:
        raise InputError("the coordinator asks for something that this release cannot do; upgrade")
    arrays = {
        key.removeprefix(f"{ARGUMENTS}-"): np.frombuffer(value, dtype="<f8")
        for key, value in config.items()
        if key.startswith(f"{ARGUMENTS}-")
    }
    return validated(kind, json.loads(config[ARGUMENTS]) | arrays)


class SumQuery(Query[Sums]):
    """Its answer adds up over the sites, so it works under masks too.

    The answer must have the same names and shapes at every site.
    """

    def reply(self, answer: Sums) -> Message:
        return [], 0, {ANSWER: layout(answer), SUMS: pack(flatten(list(answer.values())))}

    def read(self, metrics: Mapping[str, Any]) -> Sums:
        shapes, values = json.loads(metrics[ANSWER]), np.frombuffer(metrics[SUMS], dtype="<f8")
        arrays = unflatten(values, list(shapes.values()))
        if sum(array.size for array in arrays) != values.size or not np.isfinite(values).all():
            raise ValueError("its sums are not sound")
        return dict(zip(shapes, arrays, strict=True))

    def summands(self, answer: Sums) -> Sums:
        return answer


class RecordQuery(Query[Answer]):
    """Its answer is a dataclass, which each site sends in the clear."""

    record: ClassVar[type[Any]]

    def reply(self, answer: Any) -> Message:
        return [], 0, {ANSWER: json.dumps(asdict(answer))}

    def read(self, metrics: Mapping[str, Any]) -> Answer:
        return validated(self.record, json.loads(metrics[ANSWER]))


def layout(sums: Sums) -> str:
    return json.dumps({name: np.shape(values) for name, values in sums.items()})


def pack(values: Array) -> bytes:
    return values.astype("<f8").tobytes()
