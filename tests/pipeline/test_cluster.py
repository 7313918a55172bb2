"""Who reads a scan on a cluster, and what reaches the user. The workers are threads."""

import os
import re
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from distributed import LocalCluster
from numpy.testing import assert_array_equal

import spectralct as sct
from spectralct._errors import warn
from spectralct._notes import note
from spectralct.corrections.blocks import BlockReader
from spectralct.diagnostics.summary import Summary
from spectralct.pipeline import shipping
from support import edit, fan

pytestmark = pytest.mark.filterwarnings("ignore::spectralct.ScanWarning")

V1 = Path(__file__).parents[1] / "formats/v1"
GRID = {"size": 8, "pixel": 3}
BY_WORKERS = "the cluster's workers read the scan themselves"
BY_CLIENT = "this machine reads the scan and sends it to the cluster, because "


@pytest.fixture(scope="module")
def cluster():
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, **options) as x:
        yield x


@pytest.fixture
def readers(monkeypatch):
    """Collects who reads the blocks: "client" or "worker"."""
    found, make = set(), BlockReader._block

    def spy(*arguments):
        found.add("client" if threading.current_thread() is threading.main_thread() else "worker")
        return make(*arguments)

    monkeypatch.setattr(BlockReader, "_block", spy)
    return found


@pytest.fixture
def cone(tmp_path):
    return shutil.copytree(V1 / "cone", tmp_path / "cone") / "scan.toml"


def both_ways(scan, cluster, readers, **options):
    """Checks a cluster's images against a local run's. Returns the note that the cluster adds."""
    local = scan.images(**GRID | options)
    readers.clear()
    remote = scan.images(**GRID | options, scheduler=cluster.scheduler_address)
    for name, values in local.maps.items():
        assert values.std() > 0
        assert_array_equal(remote.maps[name], values)
    assert remote.warnings == local.warnings
    (added,) = set(remote.notes) - set(local.notes)
    return added


@pytest.mark.parametrize(
    ("path", "opening", "options"),
    [
        ("cone/scan.toml", {"calibration": V1 / "cone/slabs.h5"}, {"noise_maps": True}),
        ("one-channel.toml", {"calibration": V1 / "cupping.h5"}, {"suppress_rings": True}),
        ("scan.toml", {"calibration": V1 / "slabs.h5"}, {"method": "iterative"}),
        pytest.param("cone/scan.toml", {"scatter": True}, {}, marks=pytest.mark.slow),
    ],
)
def test_workers_that_see_the_files_read_them(cluster, readers, path, opening, options):
    scan = sct.open_scan(V1 / path, **opening)
    assert both_ways(scan, cluster, readers, **options) == BY_WORKERS
    assert readers == {"worker"}


def test_the_client_reads_if_the_workers_find_another_file_at_the_path(cluster, readers, cone):
    scan, path = sct.open_scan(cone), cone.with_name("frames.npy")
    np.save(other := cone.with_name("other.npy"), np.load(path) // 2)
    os.utime(other, ns=(path.stat().st_atime_ns, path.stat().st_mtime_ns))
    other.replace(path)  # the client still has the first file open
    assert both_ways(scan, cluster, readers) == f"{BY_CLIENT}on a worker, {path} holds other values"
    assert readers == {"client"}


def test_a_file_that_changes_after_the_workers_were_asked_is_refused(cluster, cone, monkeypatch):
    pack = shipping.packed

    def touch_and_pack(*arguments):
        os.utime(cone.with_name("frames.npy"), (0, 0))
        return pack(*arguments)

    monkeypatch.setattr(shipping, "packed", touch_and_pack)
    with pytest.raises(sct.InputError, match=r"no longer sees .*frames\.npy has another size"):
        sct.open_scan(cone).images(**GRID, scheduler=cluster.scheduler_address)


@pytest.mark.parametrize("is_seen", [True, False])
def test_a_tiff_series_is_unpacked_once_for_all_workers(
    cluster, readers, cone, monkeypatch, is_seen
):
    for index, frame in enumerate(np.load(cone.with_name("frames.npy"))[2:26]):
        tifffile.imwrite(cone.with_name(f"{index}.tif"), frame.T, photometric="minisblack")
    edit(cone, data={"counts": {"file": "*.tif", "axes": "view bin column row"}})
    monkeypatch.setattr(shipping, "MAX_PACKED_BYTES", 0)
    write = shipping.write_copy

    def write_unseen(array, order, path):
        reference = write(array, order, path)
        path.unlink()
        return reference

    if not is_seen:
        monkeypatch.setattr(shipping, "write_copy", write_unseen)
    local, out = cone.with_name("local"), cone.with_name("out")
    sct.reconstruct(cone, local, **GRID)
    readers.clear()
    result = sct.reconstruct(cone, out, **GRID, scheduler=cluster.scheduler_address)
    assert ("worker" in readers) == is_seen
    assert is_seen or any(f"copy of the data in {out}, but" in x for x in result.notes)
    assert sorted(os.listdir(out)) == ["report.html", "shu.npy"]
    assert_array_equal(np.load(out / "shu.npy"), np.load(local / "shu.npy"))
    pictures = [
        re.findall(r"[\w+/=]{100,}", (x / "report.html").read_text("utf-8")) for x in (out, local)
    ]
    assert pictures[0] == pictures[1] != []


def test_a_workers_warnings_notes_and_errors_reach_the_user(cluster, cone, monkeypatch):
    scan, make = sct.open_scan(cone), BlockReader._block

    def remark_and_make(*arguments):
        warn("a doubt")
        note("a remark")
        warnings.warn("an overflow", RuntimeWarning, stacklevel=1)
        return make(*arguments)

    def refuse(*_):
        raise sct.InputError("a refusal")

    monkeypatch.setattr(BlockReader, "_block", remark_and_make)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = scan.images(**GRID, scheduler=cluster.scheduler_address)
    assert "a doubt" in result.warnings
    assert "a remark" in result.notes
    given = [(x.category, str(x.message)) for x in caught if x.filename != __file__]
    assert given.count((sct.ScanWarning, "a doubt")) == 1
    assert given.count((RuntimeWarning, "an overflow")) == 1
    monkeypatch.setattr(BlockReader, "_block", refuse)
    with pytest.raises(sct.InputError, match=r"^a refusal$"):
        scan.images(**GRID, scheduler=cluster.scheduler_address)


def test_the_workers_hold_only_a_few_slices_of_a_long_stack(cluster, monkeypatch):
    monkeypatch.setattr("spectralct.tomography.planar.SLICES_AT_A_TIME", 1)
    geometry, slices, held, add = fan(12, 12), 24, [], Summary.add

    def count_and_add(self, found):
        held.append(sum(x[0].startswith("decompose") for x in list(cluster.scheduler.tasks)))
        add(self, found)

    monkeypatch.setattr(Summary, "add", count_and_add)
    values = np.random.default_rng(0).random((slices, *geometry.shape))
    scan = sct.open_arrays(geometry, line_integrals=values)
    scan.images(**GRID, scheduler=cluster.scheduler_address)
    assert len(held) == slices
    assert 1 < max(held) < slices / 2
