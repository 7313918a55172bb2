"""Where the stages of a reconstruction run. `Runner` runs them in this process, one at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

B = TypeVar("B")
# A value, or a reference to a value that lies on a worker. Its only use is to be passed back to the
# runner, alone or in a tuple. A function that receives it must copy a read-only array to change it.
Held: TypeAlias = Any


class Runner:
    """The methods describe their work through these calls, which a cluster's runner overrides."""

    keeps_results = False  # whether a `Held` value may be a reference

    def __call__(self, stage: Callable[[Any], B], blocks: Iterable[Held], /) -> Iterator[B]:
        """Apply a costly stage to each block, and yield the results in order.

        A block is requested only when a worker will soon be ready for it.
        """
        return map(stage, blocks)

    def keep(self, stage: Callable[[Any], Any], blocks: Iterable[Held], /) -> Iterator[Held]:
        """Apply a costly stage to each block. The results may stay where they are computed."""
        return self(stage, blocks)

    def step(self, function: Callable[..., Any], /, *arguments: Held) -> Held:
        """Call a cheap function where its arguments lie."""
        return function(*arguments)

    def on_use(self, function: Callable[..., Any], /, *arguments: Held) -> Held:
        """Call a function where its result is used, so that the result need not travel."""
        return function(*arguments)

    def tell(self, receiver: Callable[[Any], object], value: Held, /) -> None:
        """Pass a small value to `receiver` in this process.

        The values arrive in order, and before the result of any block that is requested later.
        """
        receiver(value)
