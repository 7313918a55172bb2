"""Run the stages of a reconstruction on a Dask cluster.

Workers that see the scan's files read their own blocks, and pass their results to each other. If
they do not see the files, every block and every result passes through this process.
"""

import asyncio
import concurrent.futures
import itertools
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import MethodType
from typing import Any, TypeVar

from spectralct._errors import InputError, import_extra, listing
from spectralct._notes import note
from spectralct._version import __version__
from spectralct.corrections.scan import CorrectedScan
from spectralct.formats.sharing import Reference
from spectralct.pipeline import shipping
from spectralct.pipeline.tasks import (
    Call,
    Input,
    Outcome,
    PackedFunction,
    Remark,
    Task,
    arrays_in,
    repeat,
)
from spectralct.reconstruction.running import Held, Runner

# How long to wait for the scheduler to answer before the address is refused.
CONNECT_SECONDS = 10
# How long to wait for a cluster that has no workers, so that a worker has time to restart.
NO_WORKER_TIMEOUT_SECONDS = 60
# How often to check that the cluster still has workers while waiting for a result.
POLL_SECONDS = 2
# Blocks are submitted ahead, so that no worker waits for data. The first limit bounds the workers'
# memory, and the second bounds the data that this process has sent and whose results are pending.
BLOCKS_PER_THREAD = 2
BYTES_IN_FLIGHT = 256 << 20
# Small values are fetched this many at a time. More would save little, and delay the progress bar.
TOLD_AT_ONCE = 16
MAX_LISTED_VERSIONS = 3  # keeps the error message short

B = TypeVar("B")


class _Cluster(Runner):
    """Sends each block to a worker, and fetches its result. Dask repeats a dead worker's tasks."""

    def __init__(self, client: Any, distributed: Any, references: shipping.References) -> None:
        self._client, self._distributed, self._references = client, distributed, references
        self._name = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._functions: dict[Callable[..., Any], Any] = {}  # the futures of those already sent
        self._repeated: set[Remark] = set()
        self._untold: deque[tuple[int, Callable[[Any], object], Held]] = deque()

    def _worker_threads(self) -> int:
        return int(sum(self._client.nthreads().values()))

    def _sent_once(self, function: Callable[..., Any]) -> Held:
        """Replace a function that carries data, such as the job or the scan, by a future."""
        if not isinstance(function, partial | MethodType):
            return function
        if function not in self._functions:
            pickled = shipping.packed(function, self._references)
            self._functions[function] = self._submit(PackedFunction, pickled)
        return self._functions[function]

    def _submit(self, function: Callable[..., Any], *arguments: Held) -> Any:
        inputs: list[Any] = []

        def with_inputs(part: Any) -> Any:
            if isinstance(part, self._distributed.Future):
                inputs.append(part)
                return Input(len(inputs) - 1)
            if isinstance(part, Call):
                return Call(
                    with_inputs(self._sent_once(part.function)), with_inputs(part.arguments)
                )
            return tuple(map(with_inputs, part)) if type(part) is tuple else part

        task = Task(with_inputs(Call(function, arguments)))
        # Dask estimates a task's duration from others of the same name. Earlier tasks go first, so
        # that slabs are finished, and their projections freed, before more blocks are read.
        name = getattr(function, "func", function).__name__.strip("_")
        number = next(self._numbers)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                task, *inputs, key=(f"{name}-{self._name}", number), priority=-number
            )

    def _outcomes(self, futures: list[Any]) -> list[Outcome]:
        async def gather() -> Any:
            return await self._client.gather(futures, asynchronous=True)

        # Dask's own timeout would abandon a transfer that is merely slow.
        transfer = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
        last_seen = time.monotonic()
        try:
            while not concurrent.futures.wait([transfer], POLL_SECONDS).done:
                if self._worker_threads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > NO_WORKER_TIMEOUT_SECONDS:
                    raise OSError(
                        f"the cluster has had no worker for {NO_WORKER_TIMEOUT_SECONDS} s"
                    )
            return transfer.result()
        except self._distributed.KilledWorker as error:
            raise OSError(
                "every worker that ran one of the blocks died: check the workers' memory limit"
            ) from error
        except self._distributed.CancelledError as error:
            raise OSError("the connection to the cluster was lost") from error
        finally:
            transfer.cancel()

    def _fetched(self, values: list[Held]) -> Iterator[Any]:
        """Yield the values, each after the warnings and notes that arose in computing it."""
        futures = [x for x in values if isinstance(x, self._distributed.Future)]
        outcomes = iter(self._outcomes(futures) if futures else [])
        for value in values:
            is_remote = isinstance(value, self._distributed.Future)
            outcome = next(outcomes) if is_remote else Outcome(value, ())
            for remark in outcome.remarks:
                if remark not in self._repeated:
                    self._repeated.add(remark)
                    repeat(remark)
            yield outcome.value

    def _result(self, future: Any) -> Any:
        """Tell the values that were announced before this task, and then fetch its result."""
        due = []
        while self._untold and self._untold[0][0] < future.key[1]:
            due.append(self._untold.popleft())
        for first in range(0, len(due), TOLD_AT_ONCE):
            _, receivers, values = zip(*due[first : first + TOLD_AT_ONCE], strict=True)
            for receiver, value in zip(receivers, self._fetched([*values]), strict=True):
                receiver(value)
        return next(self._fetched([future]))

    def __call__(self, stage: Callable[[Any], B], blocks: Iterable[Held], /) -> Iterator[B]:
        pending: deque[Any] = deque()
        for block in blocks:
            pending.append(self._submit(stage, block))
            blocks_that_fit = BYTES_IN_FLIGHT // max(sum(x.nbytes for x in arrays_in(block)), 1)
            max_pending = max(min(BLOCKS_PER_THREAD * self._worker_threads(), blocks_that_fit), 1)
            while len(pending) > max_pending:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def ask_workers(self, references: list[Reference]) -> str | None:
        """Say why a worker cannot open the references. Return None if all workers can."""
        answer = self._result(self._submit(shipping.first_mismatch, references))  # waits for one
        answers = self._client.run(shipping.first_mismatch, references, on_error="ignore")
        return next(filter(None, [answer, *answers.values()]), None)


class _SharingCluster(_Cluster):
    """Leaves results on the workers. Dask computes a lost result again, starting from the files."""

    keeps_results = True

    def keep(self, stage: Callable[[Any], Any], blocks: Iterable[Held], /) -> Iterator[Held]:
        return (self._submit(stage, x) for x in blocks)

    def step(self, function: Callable[..., Any], /, *arguments: Held) -> Held:
        return self._submit(function, *arguments)

    def on_use(self, function: Callable[..., Any], /, *arguments: Held) -> Held:
        return Call(function, arguments)

    def tell(self, receiver: Callable[[Any], object], value: Held, /) -> None:
        self._untold.append((next(self._numbers), receiver, value))


def _require_same_version(client: Any) -> None:
    # A nested function is pickled by value, so it also runs where spectralct is not installed.
    def installed() -> str:
        try:
            return str(__import__("spectralct").__version__)
        except ImportError:
            return "none"

    found = {"the scheduler": client.run_on_scheduler(installed)}
    found |= {
        f"the worker at {address}": x
        for address, x in client.run(installed, on_error="ignore").items()
    }
    if others := [f"{who} has {x}" for who, x in found.items() if x != __version__]:
        raise InputError(
            f"the scheduler and every worker need spectralct {__version__}, but "
            + listing(others, MAX_LISTED_VERSIONS)
        )


@contextmanager
def runner(address: str | None, scan: CorrectedScan, out: Path | None = None) -> Iterator[Runner]:
    """Provide a runner for the Dask scheduler at `address`, or a local runner without one.

    `out` is the folder for any copy of the scan that the workers need.
    """
    if not address:
        yield Runner()
        return
    distributed = import_extra("distributed", "cluster", "a scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client, ExitStack() as copies:
        _require_same_version(client)
        cluster = _Cluster(client, distributed, {})
        try:
            references = copies.enter_context(
                shipping.shared_arrays(scan, out, cluster.ask_workers)
            )
        except shipping.NotSharedError as reason:
            note(f"this machine reads the scan and sends it to the cluster, because {reason}")
        else:
            note("the cluster's workers read the scan themselves")
            cluster = _SharingCluster(client, distributed, references)
        yield cluster
