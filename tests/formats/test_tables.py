import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spectralct as sct
from spectralct.formats.tables import csv_text
from spectralct.physics.spectrum_files import resolve_reference
from support import paper_tube

CLEAN = "energy_kev,photons\n40.5,0.25\n41.5,0.5\n42.5,2.5e-1\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "spectrum.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sct.read_spectrum(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", "   "),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", ",,\r"),
        CLEAN.partition("\n")[2],
        "Tube at 120 kVp, 2026\n,\n" + CLEAN + ",\n",
        *(CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Röhre 7°\n" + GERMAN).encode("cp1252"),
        '"40,5","0,25"\n"41,5","0,5"\n"42,5","0,25"',
        "Photons,Energy (keV)\n1,42.5\n2,41.5\n1,40.5",
        ",energy,photons\n0,40.5,1\n1,41.5,2\n2,42.5,1",
        "name,keV,photons,note\na,40.5,1,checked\nb,41.5,2\nc,42.5,1,see log",
        "\n3\n40.5,1\n41.5,2\n42.5,1\n7.0",
    ],
)
def test_spectra_as_people_save_them(tmp_path, content):
    spectrum = read(tmp_path, content)
    assert_allclose([spectrum.energies, spectrum.photons], [[40.5, 41.5, 42.5], [0.25, 0.5, 0.25]])


def test_spekpys_own_file(tmp_path):
    import spekpy

    tube = spekpy.Spek(kvp=80, th=10, dk=0.5).filter("Al", 3)
    tube.export_spectrum(str(tmp_path / "tube.spk"))
    assert sct.read_spectrum(tmp_path / "tube.spk").mean_energy == pytest.approx(tube.get_emean())


def test_uneven_steps(tmp_path):
    assert_allclose(
        read(tmp_path, "keV,photons per keV\n40,1\n41,1\n44,1").photons, np.r_[1, 2, 3] / 6
    )
    with pytest.warns(sct.ScanWarning, match="uneven"):
        assert_allclose(read(tmp_path, "40,1\n41,1\n44,1").photons, 1 / 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("40;1,234\n41;2,345", "decimal mark or a thousands separator"),
        ("40,5;1.234\n41,5;2.345", "decimal mark or a thousands separator"),
        ("40,5,0,25\n41,5,0,5", "4 columns"),
        (CLEAN.replace("0.5\n", "n/a\n"), "line 3 has 'n/a'"),
        (CLEAN.replace("0.25", "O.25"), "line 2 has 'O.25'"),
        (CLEAN.replace(",0.25", ","), "line 2 has 1 values"),
        (CLEAN.replace("41.5", "#DIV/0!"), "line 3 has '#DIV/0!'"),
        (CLEAN + "43.5", "line 5 has 1 values"),
        (CLEAN + "42.5,1", "must rise"),
        ("5\n40,1\n41,1", "announces 5 rows"),
        ("40000,1\n41000,1", "in eV"),
        ("40,1\n41,-1", "negative"),
        ("keV,energy fluence\n40,1\n41,1", "energy fluence"),
    ],
)
def test_doubtful_spectra_are_refused(tmp_path, content, message):
    with pytest.raises(sct.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.filterwarnings("ignore::spectralct.ScanWarning")
@given(st.binary(max_size=60) | st.text('0123456789.,;e-\t\n "#k', max_size=60))
def test_any_file_gives_a_spectrum_or_an_error(tmp_path_factory, content):
    try:
        outcome = read(tmp_path_factory.getbasetemp(), content).photons.sum() == pytest.approx(1)
    except sct.InputError as error:
        outcome = "spectrum.csv" in str(error)
    assert outcome


@pytest.mark.parametrize(
    "text", ["80", "80kVp", "80 kVp, 7 deg, 3 mm Al, 0.5 mm Cu", "kvp=80,anode_angle=7,Al=3,Cu=0.5"]
)
def test_tube_descriptions(text):
    assert_allclose(resolve_reference(text).photons, paper_tube(80).photons)


def test_formulas_stay_text_in_csv():
    assert csv_text(["=1+1", "b"], [[-1, "@x"]]) == "'=1+1,b\n-1,'@x\n"
