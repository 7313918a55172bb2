"""The command `reconstruct` on a loopback Dask cluster, and an estimate for larger ones.

    python bench/cluster.py [--size 1.0] [--workers 2] [--cases fan,cone,helix,scatter]

Each scan is reconstructed three times: locally on one thread, on the cluster, and on the cluster
with a worker killed halfway. The client is the whole command in a process of its own, and the
scheduler runs in this process. Needs Linux, the extra `cluster`, and 3 GB of temporary disk space.

The estimate replays the measured tasks on more workers, under these assumptions:

- Each worker has one thread, as fast as here, and takes the earliest task whose inputs are ready.
- Each link carries `NETWORK`. A task fetches all its inputs before it starts, except for the steps
  that run where their input lies. The file system is as fast for each worker as it is here.
- None of the client's CPU time overlaps with the workers, and nor does the transfer of the maps to
  the client. The scheduler's CPU time does overlap.
"""

import argparse
import compileall
import filecmp
import heapq
import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster, SchedulerPlugin

import spectralct as sct
from spectralct.formats.toml import toml_text
from spectralct.simulation.study import EXAMPLES
from timing import print_heading, print_row

NETWORK = 1.25e9  # bytes a second, which is 10 Gbit/s
ESTIMATED_WORKERS = (4, 16, 64)
LOCAL_STEPS = ("cut", "findings_of", "truncation_of")  # these run where their input lies
CASES = ("fan", "cone", "helix", "scatter")
DASK_SETTINGS = {
    "distributed.admin.low-level-log-length": 1_000_000,  # the workers log every transfer
    "distributed.worker.profile.enabled": False,  # its CPU time would flatter the client's share
}
# Runs a command, and prints its CPU time and peak memory. A direct child would inherit our peak.
MEASURING = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)"
)


def simulated(case: str, size: float, folder: Path) -> tuple[Path, list[str]]:
    """Return a scan and the command's flags. `size` scales the number of slices."""
    example = {"fan": "real-detector", "helix": "helix"}.get(case, "cone-beam")
    study = tomllib.loads((EXAMPLES / f"{example}.toml").read_text())
    study = {k: v for k, v in study.items() if k not in ("flaws", "slabs")}
    study["phantom"]["subrays"] = 1
    geometry, flags = study["geometry"], []
    if case == "fan":
        geometry |= {"columns": 736, "views": 1000, "slices": round(256 * size), "offset": 1.25}
    elif case == "helix":
        views = round(8000 * size)
        geometry |= {"columns": 736, "pitch": 0.7, "rows": 32, "row_pitch": 1.25, "views": views}
        geometry |= {"angle_step_deg": 0.36, "height_step": 0.02, "first_height": -0.01 * views}
        flags = ["--slice-spacing", "0.625"]
    else:
        geometry |= {"columns": 512, "pitch": 0.19, "rows": round(384 * size), "views": 720}
        flags = ["--scatter"] if case == "scatter" else []
        study |= {"scatter": {}} if case == "scatter" else {}
    (folder / "study.toml").write_text(toml_text(study))
    return sct.simulate(folder / "study.toml", folder / "scan"), flags


@dataclass(frozen=True)
class Task:
    inputs: list[Any]
    seconds: float
    bytes: int


class Recorder(SchedulerPlugin):
    """Records a run's tasks, and kills the worker that finishes the task number `fatal`."""

    def __init__(self, cluster: LocalCluster, pids: dict[str, int], fatal: int | None) -> None:
        self.tasks: dict[Any, Task] = {}
        self.calls: list[Any] = []
        self.has_killed = False
        self._scheduler, self._pids, self._fatal = cluster.scheduler, pids, fatal

    def transition(self, key: Any, start: str, finish: str, **details: Any) -> None:
        if (start, finish) != ("processing", "memory"):
            return
        state = self._scheduler.tasks[key]
        spans = [x["stop"] - x["start"] for x in details["startstops"] if x["action"] == "compute"]
        self.tasks[key] = Task([x.key for x in state.dependencies], sum(spans), state.nbytes)
        self.calls.append(state.run_spec)
        if len(self.tasks) == self._fatal and not self.has_killed:
            self.has_killed = True
            os.kill(self._pids[details["worker"]], signal.SIGKILL)


def replayed_seconds(tasks: dict[Any, Task], workers: int) -> float:
    """Return the time that some workers would need for the tasks."""
    users = defaultdict(list)
    for key, task in tasks.items():
        for source in task.inputs:
            users[source].append(key)
    missing = {key: len(task.inputs) for key, task in tasks.items()}
    ready = sorted((key[1], key) for key, count in missing.items() if not count)
    running: list[tuple[float, Any]] = []
    now = 0.0
    while ready or running:
        while ready and len(running) < workers:
            _, key = heapq.heappop(ready)
            is_local = key[0].split("-")[0] in LOCAL_STEPS
            fetched = 0 if is_local else sum(tasks[x].bytes for x in tasks[key].inputs)
            heapq.heappush(running, (now + fetched / NETWORK + tasks[key].seconds, key))
        now, finished = heapq.heappop(running)
        for key in users[finished]:
            missing[key] -= 1
            if not missing[key]:
                heapq.heappush(ready, (key[1], key))
    return now


def command(scan: Path, out: Path, flags: list[str]) -> tuple[float, float]:
    """Run `reconstruct`, and return its CPU time in seconds and its peak memory in MB."""
    words = ["-m", "spectralct", "reconstruct", scan, "--out", out, "--threads", "1", *flags]
    done = subprocess.run(
        [sys.executable, "-c", MEASURING, sys.executable, *words], capture_output=True, text=True
    )
    if done.returncode or ("--scheduler" in flags and "themselves" not in done.stderr):
        sys.exit(done.stderr)
    seconds, megabytes = map(float, done.stdout.split())
    return seconds, megabytes


def _usage(dask_worker: Any) -> tuple[float, float, int, int]:
    """A worker's CPU time, peak memory in MB, and bytes sent to workers and to the client."""
    log = dask_worker.transfer_outgoing_log
    sent = [sum(x["total"] for x in log if bool(x["who"]) == to) for to in (True, False)]
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return time.process_time(), int(peak) * 1024 / 1e6, *sent


@dataclass(frozen=True)
class Run:
    client: float  # the CPU times, in seconds
    scheduler: float
    workers: float
    client_peak: float  # MB
    worker_peak: float
    from_client: int  # bytes
    between_workers: int
    to_client: int
    tasks: dict[Any, Task]


def on_cluster(scan: Path, out: Path, flags: list[str], workers: int, fatal: int | None) -> Run:
    """Reconstruct on a new cluster. If a worker is killed, only the files are meaningful."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(DASK_SETTINGS),
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        recorder = Recorder(cluster, client.run(os.getpid), fatal)
        cluster.scheduler.add_plugin(recorder)
        before = sum(client.run(time.process_time).values())
        start = time.process_time()
        seconds, peak = command(scan, out, [*flags, "--scheduler", cluster.scheduler_address])
        scheduler = time.process_time() - start
        times, peaks, between, back = zip(*client.run(_usage).values(), strict=True)
    if fatal and not recorder.has_killed:
        sys.exit("no worker was killed")
    sent = sum(len(pickle.dumps(x)) for x in recorder.calls)
    used = (seconds, scheduler, sum(times) - before, peak, max(peaks))
    return Run(*used, sent, sum(between), sum(back), recorder.tasks)


def measured(case: str, size: float, workers: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan, flags = simulated(case, size, folder)
        stored = sum(x.stat().st_size for x in scan.parent.iterdir())
        local, local_peak = command(scan, folder / "local", flags)
        run = on_cluster(scan, folder / "cluster", flags, workers, None)
        on_cluster(scan, folder / "killed", flags, workers, len(run.tasks) // 2)
        same = [
            "yes" if filecmp.cmp(folder / "local/shu.npy", folder / x / "shu.npy", False) else "NO"
            for x in ("cluster", "killed")
        ]
    names = [key[0].split("-")[0] for key in run.tasks]
    serial = run.client + run.to_client / NETWORK
    speeds = [
        local / (serial + max(replayed_seconds(run.tasks, x), run.scheduler))
        for x in ESTIMATED_WORKERS
    ]
    total = run.client + run.scheduler + run.workers
    return {
        "Scan (MB)": f"{stored / 1e6:.0f}",
        "Local run: CPU (s)": f"{local:.1f}",
        "Client, scheduler, workers: CPU (s)": (
            f"{run.client:.1f}, {run.scheduler:.1f}, {run.workers:.1f}"
        ),
        "Client's share of the CPU time": f"{run.client / total:.1%}",
        "Client's CPU time against the local run's": f"{run.client / local:.1%}",
        "From the client, between workers, to the client (MB)": ", ".join(
            f"{x / 1e6:.0f}" for x in (run.from_client, run.between_workers, run.to_client)
        ),
        "Local run, client, largest worker: peak memory (MB)": (
            f"{local_peak:.0f}, {run.client_peak:.0f}, {run.worker_peak:.0f}"
        ),
        "Identical to the local run": same[0],
        "Identical with a worker killed": same[1],
        "Tasks that decompose, and that backproject": (
            f"{names.count('decompose')}, {names.count('backproject')}"
        ),
        "Limit on the speed-up from the client's work": f"{local / serial:.0f}×",
        "Limit from the longest chain of tasks": (
            f"{local / replayed_seconds(run.tasks, len(run.tasks)):.0f}×"
        ),
        f"Estimated speed-up on {', '.join(map(str, ESTIMATED_WORKERS))} workers": ", ".join(
            f"{x:.1f}×" for x in speeds
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the scans' length")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cases", default=",".join(CASES))
    arguments = parser.parse_args()
    cases = arguments.cases.split(",")
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {min(unknown)}: choose from {', '.join(CASES)}")
    compileall.compile_dir(Path(sct.__file__).parent, quiet=1)  # as an installation does
    columns = [measured(x, arguments.size, arguments.workers) for x in cases]
    print_heading("", *cases)
    for title in columns[0]:
        print_row(title, *(x[title] for x in columns))


if __name__ == "__main__":
    main()
