"""Running slices on a Dask cluster. Workers get their data from here, and need no shared files."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import Any

from spectralct._errors import InputError, import_extra
from spectralct.pipeline.slices import Job, Outcome, Slice

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60  # with a cluster that has no workers
BYTES_IN_FLIGHT = 256 << 20


def _result(future: Any, workers: Callable[[], int], distributed: Any) -> Outcome:
    last_seen = time.monotonic()
    while time.monotonic() - last_seen < PATIENCE_SECONDS:
        try:
            outcome: Outcome = future.result(timeout=2)
        except TimeoutError:
            if workers():
                last_seen = time.monotonic()
        except distributed.KilledWorker as error:
            raise OSError("a slice ended every worker that tried it: check their memory") from error
        except distributed.CancelledError as error:
            raise OSError("the connection to the cluster was lost") from error
        else:
            return outcome
    raise OSError(f"the cluster has had no worker for {PATIENCE_SECONDS} s")


def run_on_cluster(address: str, job: Job, slices: Iterable[Slice]) -> Generator[Outcome]:
    """The outcomes in order. The scheduler keeps each task, and repeats it if its worker dies."""
    distributed = import_extra("distributed", "cluster", "a scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error

    def workers() -> int:
        return int(sum(client.nthreads().values()))

    with client:
        pending: deque[Any] = deque()
        for data in slices:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # Wrapped, or Dask would take the dataclasses apart and build them again.
                pending.append(client.submit(_Task(job, data), pure=False))
            room = max(min(2 * workers(), BYTES_IN_FLIGHT // data.values.nbytes), 1)
            while len(pending) > room:
                yield _result(pending.popleft(), workers, distributed)
        while pending:
            yield _result(pending.popleft(), workers, distributed)


class _Task:
    def __init__(self, job: Job, data: Slice) -> None:
        self._job, self._data = job, data

    def __call__(self) -> Outcome:
        return self._job.run(self._data)
