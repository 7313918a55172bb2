"""A reference opens the same values again, and refuses any other file at the same path."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import spectralct as sct
from spectralct.formats.mosaic import RechunkedArray
from spectralct.formats.opening import open_array
from spectralct.formats.sharing import Reference, write_copy
from spectralct.formats.stored import FrameRange

VALUES = np.arange(6 * 20 * 600, dtype=">f4").reshape(6, 20, 600)


def replace_unnoticeably(path, values):
    """Puts other values at a path, with the same size and time of modification."""
    before = path.stat()
    np.save(other := path.with_name("other.npy"), values)
    os.utime(other, ns=(before.st_atime_ns, before.st_mtime_ns))
    other.replace(path)


def test_a_reference_works_from_another_folder(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES))
    monkeypatch.chdir(tmp_path)
    reference = Reference.of(FrameRange(open_array(Path("a.npy")), 1, 4))
    monkeypatch.chdir(tmp_path.parent)
    array = reference.open()
    assert_array_equal(array.read(array.whole), VALUES[1:4])


def test_other_values_at_the_same_path_are_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", VALUES)
    reference = Reference.of(open_array(path))
    replace_unnoticeably(path, VALUES[::-1])
    with pytest.raises(sct.InputError, match=r"a\.npy holds other values"):
        reference.open()


def test_one_changed_file_of_a_series_is_named(tmp_path):
    for index, frame in enumerate(VALUES):
        np.save(tmp_path / f"{index}.npy", frame)
    reference = Reference.of(open_array(tmp_path / "*.npy"))
    os.utime(tmp_path / "4.npy", (0, 0))
    with pytest.raises(sct.InputError, match=r"4\.npy has another size or time"):
        reference.open()


def test_a_copy_is_reordered_on_disk_but_reads_like_the_original(tmp_path, monkeypatch):
    monkeypatch.setattr("spectralct.formats.sharing.BLOCK", 5000)
    np.savez(tmp_path / "a.npz", VALUES)
    copy = write_copy(open_array(tmp_path / "a.npz"), [1, 2, 0], tmp_path / "b.npy").open()
    box = slice(1, 5), slice(7, 9), slice(100, 600)
    assert_array_equal(copy.read(box), VALUES[box])
    assert_array_equal(np.load(tmp_path / "b.npy"), VALUES.transpose(1, 2, 0))


@pytest.mark.parametrize(("chunks", "expected"), [((6, 1, 600), True), ((1, 20, 600), False)])
def test_chunks_are_read_in_place_only_if_they_suit_the_reads(tmp_path, chunks, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=VALUES, chunks=chunks)
    array = RechunkedArray(open_array(tmp_path / "a.h5"), [1, 0])
    array.read((slice(0, 6), slice(3, 4), slice(0, 600)))
    assert array.is_read_in_place == expected
