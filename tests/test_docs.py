"""Runs the manual: its Python, its commands, and the TOML files that it names."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import spectralct as sct
from spectralct.cli.commands import app
from spectralct.descriptions import schema
from support import run, run_python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(python|sh|toml|csv)\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x)], ids=lambda x: x.name)
def test_the_code_runs(page, tmp_path):
    for language, code in blocks(page):
        if language == "python":
            run_python(
                code, cwd=tmp_path, env=os.environ | {"PYTHONWARNINGS": "error::UserWarning"}
            )
        elif language == "sh":
            for arguments in re.findall(r"(?m)^spectralct (.*)", code):
                done = run(*shlex.split(arguments), cwd=tmp_path)
                assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
        elif name := re.match(r"# (\S+\.(toml|csv))", code):
            (tmp_path / name[1]).write_text(code, "utf-8")
        elif "[images]" in code:
            schema.ImagesDescription.model_validate({"version": 1} | tomllib.loads(code))
        else:  # some sections of a scan description
            geometry = {"source_to_isocenter": 1, "source_to_detector": 2, "pitch": 1}
            rest = {"version": 1, "geometry": geometry, "data": {}}
            schema.ScanDescription.model_validate(rest | tomllib.loads(code))


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in sct.__all__:
        assert getattr(sct, name)
        assert re.search(f"`{name}[`(]", reference), name


def printed_numbers(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    return table_numbers(
        subprocess.run(command, capture_output=True, check=True).stdout.decode("latin-1")
    )


def table_numbers(text):
    return [float(x) for x in re.findall(r"(?<=\|) (-?[\d.]+) (?=\|)", text)]


@pytest.mark.slow
def test_the_calibration_experiment_gives_its_table(tmp_path):
    stated = table_numbers((ROOT / "docs/calibration.md").read_text("utf-8"))
    assert printed_numbers("calibration_experiment.py", tmp_path) == pytest.approx(stated, abs=0.3)


@pytest.mark.slow
def test_the_quail_example_gives_its_table(data, tmp_path):
    stated = table_numbers((ROOT / "docs/integrating.md").read_text("utf-8"))
    assert printed_numbers("quail.py", data / "quail", tmp_path) == pytest.approx(stated, abs=3)


def test_every_commands_help_has_an_example():
    group = typer.main.get_command(app)
    for name, command in (group.commands | group.commands["calibrate"].commands).items():
        assert re.search(rf"Example:\n  spectralct (calibrate )?{name}", command.epilog), name


@pytest.mark.slow
def test_the_pixirad_example_gives_its_table(data, tmp_path):
    stated = table_numbers((ROOT / "docs/synthesis.md").read_text("utf-8"))
    assert printed_numbers("pixirad.py", data / "pixirad", tmp_path) == pytest.approx(
        stated, abs=0.1
    )
