"""Tasks, and the `Runner` that runs them: inline, in threads or on a Dask cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from dask_ol2.cluster.capacity import Capacity

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

#: Where users want work to run. None leaves that to `choose_runner`.
OptionalClient: TypeAlias = "Client | None"
#: A result that stays where it was computed. It can be an argument of a later call.
Held: TypeAlias = Any
Merge: TypeAlias = Callable[[Any, Any], Any]


class Call(NamedTuple):
    """One task: a function and its arguments."""

    function: Callable[..., Any]
    #: Plain values, `Shared` ones, held results and dask `Delayed` objects.
    args: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Shared:
    """An argument of many calls, which travels to the cluster once."""

    value: Any


class Runner(ABC):
    #: The capacity when the fit began. Tile sizes and the order of sums depend only on this, so
    #: losing a worker does not change a bit of the result.
    capacity: Capacity
    #: Whether calls run in the caller's process, on data that is already there.
    inline = False
    #: Whether held results go to disk when memory is short.
    spills = False

    @property
    def present(self) -> int:
        """How many workers the last `roster` had."""
        return self.capacity.workers

    @property
    def client_capacity(self) -> Capacity:
        """The capacity of the caller's process, which without a cluster is the one worker."""
        return self.capacity

    @abstractmethod
    def submit(self, label: str, calls: Sequence[Call], spread: bool = False) -> list[Held]:
        """Start the calls. With `spread`, they are dealt to the workers in turn."""

    @abstractmethod
    def reduce(self, label: str, calls: Sequence[Call], merge: Merge, fan_in: int) -> Held:
        """Start the calls, and merge their results in a tree of fixed shape."""

    def roster(self) -> tuple[str, ...]:
        """Look up the workers that exist now. `spread` and `present` use this list from now on."""
        return ()

    def fetch(self, held: Sequence[Held]) -> list[Any]:
        """Wait for results, and bring them here."""
        return list(held)

    def run(self, label: str, function: Callable[..., Any], *args: Any) -> Any:
        """Run one call where its held arguments are, and fetch its result."""
        return self.fetch(self.submit(label, [Call(function, args)]))[0]

    def hold(self, label: str, value: Any) -> Held:
        """Send a value that many later calls will take."""
        return self.submit(label, [Call(_itself, (value,))])[0]

    def compute(self, delayed: "Delayed") -> Any:
        """The value of a dask `Delayed`."""
        return self.run("load", _itself, delayed)

    def close(self) -> None:  # noqa: B027
        """Stop what is running, and let go of what is held."""


def _itself(value: Any) -> Any:
    return value


def call_here(call: Call) -> Any:
    return call.function(*(arg.value if isinstance(arg, Shared) else arg for arg in call.args))
