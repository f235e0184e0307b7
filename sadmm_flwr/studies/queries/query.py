"""This module defines a query, which is one question to the sites, and how it is sent.

A query's `name` and fields are a contract between releases. To ask for something new, add a query,
or a field with a default. Defaults are not sent, so a site with an older release still serves every
run that does not use the addition.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar, get_args

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, flatten, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.declarations import convert_fields
from sadmm_flwr.studies.queries import encoding
from sadmm_flwr.studies.queries.site import SiteData

Answer = TypeVar("Answer")
# What the `fit` method of a `NumPyClient` returns: arrays, a number of rows, and metrics.
FitReply = tuple[list[Array], int, dict[str, Any]]

# These are the keys of a request's config.
JOB = wire.PREFIX + "job"  # the job, as JSON
QUERY_NAME = wire.PREFIX + "task"
ARGUMENTS = wire.PREFIX + "arguments"  # the query's fields as JSON, except for arrays and bytes
_BINARY_ARGUMENT = ARGUMENTS + "-"  # Each of those has this key, followed by the field's name.
# These are the keys of a reply's metrics.
ANSWER = wire.PREFIX + "answer"  # the answer as JSON, or the names and shapes of its sums
SUMS = wire.PREFIX + "sums"  # the numbers that add up over the sites

QUERIES: dict[str, type["Query[Any]"]] = {}  # all queries that this process knows, by name


@dataclass(frozen=True)
class Disclosure:
    """A disclosure says what a site's answer to a query reveals about its data.

    The site's privacy rules decide from it whether the answer may be sent, and the site's audit log
    records it.

    Parameters
    ----------
    what : str
        The words for the audit log, such as "the sum of the target".
    figures : bool, default True
        Whether the coordinator learns numbers that were computed from the rows. Such an answer
        needs every site's consent first, and is masked in a secure run. Pass False only if it
        holds no more than the names and kinds of columns, because it then leaves unmasked.
    methods : tuple of str, optional
        The training methods that disclose as much, such as ("newton",) for a Hessian. A site whose
        rules list the allowed methods answers only if one of these is among them.
    own_estimates : bool, default False
        Whether the answer holds estimates from this site's rows alone. A site's rules can forbid
        those and still allow the rest of the run.
    """

    what: str
    figures: bool = True
    methods: tuple[str, ...] = ()
    own_estimates: bool = False

    def __post_init__(self) -> None:
        convert_fields(self, Disclosure)
        object.__setattr__(self, "methods", tuple(self.methods))


@dataclass(frozen=True)
class Query(ABC, Generic[Answer]):
    """A query is a question that the coordinator puts to every site, through a `Channel`.

    To add one, write a frozen dataclass that derives from this class, or from `SumQuery` if the
    answer adds up over the sites. Its fields are the question's arguments. Each may be a JSON
    value, a NumPy scalar, a dataclass of those, bytes, or an array, which arrives flat and as
    float64. A site answers only the queries whose classes it has imported.

    Attributes
    ----------
    name : str
        The name under which the query is sent and logged. Setting it registers the class.
    merges_cells : bool, default False
        Whether the class overrides `merge_cells`, to merge small counts before they leave.
    ends_run : bool, default False
        Whether this is a run's last query, after which a site drops the run's rows from memory.
    """

    name: ClassVar[str]
    merges_cells: ClassVar[bool] = False
    ends_run: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            QUERIES[cls.name] = cls

    @abstractmethod
    def discloses(self) -> Disclosure:
        """Return what the answer reveals about a site's data, for its privacy rules and audit log.

        Returns
        -------
        Disclosure
        """

    @abstractmethod
    def compute(self, site: SiteData) -> Answer:
        """Compute the answer from one site's rows. This runs there, if its privacy rules allow it.

        Parameters
        ----------
        site : SiteData
            The site's data under the run's job. `site.sample` has the chosen rows and columns.
            Once the job has a model, `site.training` has its inputs and `site.problem` its loss.

        Returns
        -------
        object
            The answer, which goes on to `reply`, or to `summands` in a secure run.
        """

    @abstractmethod
    def reply(self, answer: Answer) -> FitReply:
        """Turn a site's answer into the Flower reply that carries it to the coordinator.

        This runs at the site. Under secure aggregation, `summands` is used instead.

        Parameters
        ----------
        answer : object
            What `compute` returned.

        Returns
        -------
        tuple
            The arrays, the number of rows and the metrics, as a Flower `NumPyClient` returns them
            from `fit`. Only the metrics reach `read`.
        """

    @abstractmethod
    def read(self, metrics: Mapping[str, Any]) -> Answer:
        """Turn one site's reply back into the answer. This runs at the coordinator.

        Parameters
        ----------
        metrics : mapping
            The metrics that `reply` made.

        Returns
        -------
        object
            The answer.

        Raises
        ------
        KeyError, TypeError or ValueError
            If the reply is malformed. The site then counts as one that did not answer.
        """

    def merge_cells(self, sums: Any, least: int) -> Any:
        """Merge the answer's small counts with their neighbours, so none points to a few people.

        It is called only if `merges_cells` is true, and only at sites that have privacy rules.

        Parameters
        ----------
        sums : object
            This site's answer. In a secure run it is the sum of all sites' answers.
        least : int
            The smallest count other than zero that may leave.

        Returns
        -------
        object
            The answer with the merged counts. By default it is unchanged.
        """
        return sums

    def summands(self, answer: Answer) -> Sums:
        """Return a site's answer as numbers that add up over the sites, for secure aggregation.

        There each site hides its numbers under random masks that cancel in the total. By default
        this method raises an `InputError`, and so the query cannot be used in such a run.

        Parameters
        ----------
        answer : object
            What `compute` returned.

        Returns
        -------
        dict of str to array
            The numbers, with the same names and shapes at every site.
        """
        raise InputError(f"the answer to '{self.name}' cannot be masked")

    def config(self) -> dict[str, Any]:
        """Return the query's name and arguments as entries of a Flower config.

        An argument that has its default is left out.

        Returns
        -------
        dict
        """
        config: dict[str, Any] = {QUERY_NAME: self.name}
        as_json = {}
        for name, value in encoding.fields_to_send(self).items():
            if isinstance(value, np.ndarray):
                config[_BINARY_ARGUMENT + name] = as_bytes(value)
            elif isinstance(value, bytes):
                config[_BINARY_ARGUMENT + name] = value
            else:
                as_json[name] = value
        return config | {ARGUMENTS: encoding.to_json(as_json)}


def decode_query(config: Mapping[str, Any]) -> Query[Any]:
    """Rebuild at a site the query that the coordinator put into a Flower config by `Query.config`.

    Raise an `InputError` that names the query or the argument if this release does not know it.
    """
    label = f"the query {quoted(str(config[QUERY_NAME]))}"
    kind = QUERIES.get(config[QUERY_NAME])
    if kind is None:
        raise InputError(encoding.upgrade_message(label))
    binary = {
        key.removeprefix(_BINARY_ARGUMENT): value
        for key, value in config.items()
        if key.startswith(_BINARY_ARGUMENT)
    }
    arguments = json.loads(config[ARGUMENTS]) | binary
    encoding.require_known_fields(kind, arguments, label)
    for name, data in binary.items():
        declared = encoding.field_types(kind)[name]
        if bytes not in (declared, *get_args(declared)):
            arguments[name] = as_floats(data)
    return validated(kind, arguments)


class SumQuery(Query[Sums]):
    """This is a question to the sites whose answers add up, so secure aggregation works for it.

    A subclass is a frozen dataclass of the question's arguments. It sets `name`, and defines
    `discloses` (what the answer reveals) and `compute` (a site's answer). `compute` returns a
    dictionary of numbers or arrays, with the same names and shapes at every site. `Channel.total`
    gives their sum.
    """

    def reply(self, answer: Sums) -> FitReply:
        """Return the reply that carries one site's sums, with their names and shapes.

        Parameters
        ----------
        answer : dict of str to array
            What `compute` returned.
        """
        return [], 0, {ANSWER: shapes_of(answer), SUMS: as_bytes(flatten(list(answer.values())))}

    def read(self, metrics: Mapping[str, Any]) -> Sums:
        """Return the sums in a reply. Raise a `ValueError` if they are incomplete or not finite.

        Parameters
        ----------
        metrics : mapping
            The metrics that `reply` made.
        """
        shapes = json.loads(metrics[ANSWER])
        values = as_floats(metrics[SUMS])
        arrays = unflatten(values, list(shapes.values()))
        if sum(array.size for array in arrays) != values.size or not np.isfinite(values).all():
            raise ValueError("its sums are incomplete or not finite")
        return dict(zip(shapes, arrays, strict=True))

    def summands(self, answer: Sums) -> Sums:
        """Return the numbers that secure aggregation adds up over the sites: the answer as it is.

        Parameters
        ----------
        answer : dict of str to array
            What `compute` returned.
        """
        return answer


class RecordQuery(Query[Answer]):
    """This is a question that each site answers with its own record, which it sends as JSON.

    Records cannot be added up, so secure aggregation cannot hide them. `record` is the type of the
    answer, usually a dataclass. The coordinator checks each answer against that type.
    """

    record: ClassVar[type[Any]]

    def reply(self, answer: Any) -> FitReply:
        return [], 0, {ANSWER: encoding.to_full_json(answer)}

    def read(self, metrics: Mapping[str, Any]) -> Answer:
        return validated(self.record, json.loads(metrics[ANSWER]))


def shapes_of(sums: Sums) -> str:
    """Return the name and the shape of each array in `sums`, as JSON.

    The arrays are sent as one flat vector, and the receiver needs this to split it again.
    """
    return json.dumps({name: np.shape(values) for name, values in sums.items()})


def as_bytes(values: Array) -> bytes:
    """Return an array's entries as little-endian float64, which is how they are sent."""
    return values.astype("<f8").tobytes()


def as_floats(data: bytes) -> Array:
    """Return the flat array that `as_bytes` wrote."""
    return np.frombuffer(data, dtype="<f8")
