"""Tests of forking, threads, interrupts, full disks and very large or small inputs."""

import functools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spectralct as sct
from spectralct import _core, _runtime
from support import STUDY, command, counting, fan, reconstruct, run, run_python

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals and limits")
HERE = Path(__file__).parent


def use_kernels(_=None):
    geometry, grid, model = fan(), sct.Grid(64, 2.0), counting()[0]
    sinogram = sct.project(np.ones((64, 64)), geometry, grid, threads=2)
    paths = sct.decompose(
        model.expected(np.dstack([sinogram, sinogram / 9])), model, threads=2
    ).paths
    return sct.fbp(paths[..., 0], geometry, grid, threads=2)


@posix
def test_forked_children_give_the_same_results():
    code = """if True:
        import multiprocessing
        from test_runtime import use_kernels
        own = use_kernels()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            others = pool.map_async(use_kernels, range(2)).get(60)
        print(all((x == own).all() for x in [*others, use_kernels()]))
    """
    assert run_python(code, cwd=HERE) == "True"


def test_python_threads_call_the_kernels_at_once():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(use_kernels, range(8)))
    assert_array_equal(results, [use_kernels()] * 8)


@posix
@pytest.mark.parametrize(
    "call",
    [
        "sct.fbp(np.ones((30001, 128)), fan(30001), sct.Grid(3000, 0.05))",
        "sct.project(np.ones((2000, 2000), 'f4'), fine, sct.Grid(2000, 0.05))",
        "sct.backproject(np.ones((30001, 1000), 'f4'), fine, sct.Grid(2000, 0.05))",
        "sct.fbp(np.broadcast_to(np.ones(96, 'f4'), wide.shape), wide, volume)",
        "sct.project(np.zeros(volume.shape, 'f4'), wide, volume)",
        "sct.decompose(np.broadcast_to([1, 0, 0, 1, 3], (10**7, 5)), model, solver='barrier')",
    ],
)
def test_ctrl_c_stops_a_kernel(call):
    """Each call would run for over a minute. The timer thread runs only if the GIL is released."""
    code = f"""if True:
        import os, signal, threading, time, numpy as np, spectralct as sct
        from support import cone, counting, fan
        wide, volume = cone(20001, pitch=0.2), sct.Grid(700, 0.015, slices=128)
        fine = fan(30001, 1000, pitch=0.2)
        model = counting(basis=["water", "bone", "iodine"])[0]
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT)).start()
        threading.Timer(15, os._exit, (1,)).start()
        try:
            {call}
        except KeyboardInterrupt:
            os._exit(0)
        os._exit(1)
    """
    run_python(code, cwd=HERE)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on untouched zeros taking no memory")
@pytest.mark.slow
def test_arrays_of_more_than_2_to_the_31_elements():
    model = counting(6e4)[0]
    counts = np.zeros((3, 2**30 + 8), np.uint16)[:, :5]
    counts[:] = model.expected([[10, 1], [50, 0], [90, 3]])
    assert_array_equal(
        sct.decompose(counts, model).paths, sct.decompose(counts.copy(), model).paths
    )

    images = np.zeros((2**31 // 256**2 + 8, 256, 256), np.float32)
    images[-1] = 1
    sinograms = sct.project(images, fan(1, 1), sct.Grid(256, 1.0))
    assert np.flatnonzero(sinograms).tolist() == [len(images) - 1]
    assert sinograms.max() == pytest.approx(256)


def listing(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_the_earlier_result(simulate, stop):
    scan = simulate(geometry=STUDY["geometry"] | {"slices": 40})
    reconstruct(scan)
    out = scan.parent / "images"
    before = listing(out)
    with subprocess.Popen(
        command("reconstruct", scan, "--out", out, "--size", 2048),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(out.glob(".partial*/shu.npy")):
            time.sleep(0.02)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + stop
    assert listing(out) == before


@posix
@pytest.mark.parametrize(("size", "limit"), [(100, 20_000), (16, 3000)], ids=["map", "report"])
def test_a_full_disk_leaves_the_earlier_result(simulate, size, limit):
    import resource

    scan = simulate()
    reconstruct(scan, format="npy,dicom")
    out = scan.parent / "images"
    before = listing(out)
    done = run(
        *("reconstruct", scan, "--out", out, "--size", size, "--format", "npy,dicom"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert listing(out) == before


def test_a_new_series_replaces_the_old_one_whole(simulate, tmp_path):
    for slices in (3, 2):
        scan = simulate(geometry=STUDY["geometry"] | {"slices": slices})
        sct.reconstruct(scan, tmp_path / "out", size=16, format="dicom")
    assert len(list((tmp_path / "out").rglob("*.dcm"))) == 2


@posix
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_result_when_its_workers_are_killed(simulate, monkeypatch):
    from distributed import Client, LocalCluster

    from spectralct.diagnostics.summary import Summary

    scan = simulate(geometry=STUDY["geometry"] | {"slices": 24}, noise=True)
    local = reconstruct(scan)
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_array_equal(reconstruct(scan, scheduler=cluster.scheduler_address), local)
        victims, add = list(client.run(os.getpid).values()), Summary.add

        def kill_and_add(self, found):  # the workers then hold projections that nobody else has
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)
            add(self, found)

        monkeypatch.setattr(Summary, "add", kill_and_add)
        assert_array_equal(reconstruct(scan, scheduler=cluster.scheduler_address), local)
        assert not victims


def test_the_instruction_set_can_be_forced():
    forced, unknown = (
        run("info", env=os.environ | {"SPECTRALCT_SIMD": x}) for x in ("baseline", "mmx")
    )
    assert "simd: baseline" in forced.stdout
    assert (unknown.returncode, "SPECTRALCT_SIMD" in unknown.stderr) == (2, True)
    assert "threads: 3" in run("info", env=os.environ | {"OMP_NUM_THREADS": "3"}).stdout


def test_importing_loads_nothing_heavy():
    loaded = run_python("import sys, spectralct; print(*sys.modules)").split()
    assert not {"scipy", "xraydb", "matplotlib", "pydantic", "h5py"} & set(loaded)


@pytest.mark.parametrize("flaw", [1.01, np.nan])
def test_kernels_that_differ_from_the_baseline_are_not_used(monkeypatch, flaw):
    *narrower, widest = sct.info()["simd available"].split(", ")
    if not narrower:
        pytest.skip("this machine has only the baseline")
    context, probe = _core.Context, _core.probe

    def faulty_probe(name):
        results = probe(context(name, 1))
        results[-2] = [x * (flaw if name == widest else 1) for x in results[-2]]
        return results

    monkeypatch.delenv("SPECTRALCT_SIMD", raising=False)
    assert sct.info()["simd"] == widest
    monkeypatch.setattr(_runtime, "_trusted", functools.cache(_runtime._trusted.__wrapped__))
    monkeypatch.setattr(_core, "Context", lambda name, _: name)
    monkeypatch.setattr(_core, "probe", faulty_probe)
    with pytest.warns(RuntimeWarning, match=f"the {widest} kernels disagree"):
        assert _runtime.context(1) == narrower[-1]
    assert sct.info()["simd"] == narrower[-1]  # the warning is not repeated
