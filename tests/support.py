"""Small scanners, studies and helpers that the tests share."""

import shutil
import subprocess
import sys
import tomllib

import numpy as np

import spectralct as sct

STUDY = {
    "version": 1,
    "noise": False,
    "geometry": {
        "source_to_isocenter": 500.0,
        "source_to_detector": 1000.0,
        "pitch": 3.0,
        "columns": 128,
        "views": 180,
    },
    "model": {
        "tube": {"kvp": 120},
        "filters": {"Al": 3.0, "Cu": 0.5},
        "photons": 1e6,
        "thresholds": [20, 45, 58, 72, 90],
    },
    "phantom": {
        "shapes": [
            {"material": "water", "radius": 80},
            {"material": "cortical_bone", "radius": 16, "center": [40, 20]},
            {"material": "adipose", "radius": 16, "center": [-30, -35]},
        ]
    },
    "truth": {"write": False},
}
INSERTS = {"water": (-35, 35), "cortical_bone": (40, 20), "adipose": (-30, -35)}
GRID = sct.Grid(96, 2.0)
SLABS = {"thickness": {"pmma": [0, 10, 25, 50, 90, 140, 200], "aluminium": [0, 4, 10, 20, 35]}}


def write_toml(path, content):
    from spectralct.formats.toml import toml_text

    path.write_text(toml_text(content), "utf-8")
    return path


def edit(path, **sections):
    """Changes a description's keys in place. None removes a key or a section."""
    content = tomllib.loads(path.read_text("utf-8"))
    for name, changes in sections.items():
        merged = content.get(name, {}) | changes if isinstance(changes, dict) else changes
        content[name] = (
            {k: v for k, v in merged.items() if v is not None}
            if isinstance(merged, dict)
            else merged
        )
    return write_toml(path, {k: v for k, v in content.items() if v is not None})


def change_file(path, how):
    np.save(path, how(np.load(path)))


def change(scan, names, how):
    """Rewrites some of a scan's .npy files."""
    for name in names.split():
        change_file(scan.parent / f"{name}.npy", how)
    return scan


def reconstruct(scan, name="shu", **options):
    """One map of a scan, on GRID, in an emptied folder."""
    shutil.rmtree(out := scan.parent / "images", ignore_errors=True)
    sct.reconstruct(scan, out, **{"size": GRID.size, "pixel": GRID.pixel} | options)
    return np.load(out / f"{name}.npy")


def circle(grid, center, radius):
    x, y = grid.coordinates()
    return np.hypot(x - center[0], y - center[1]) < radius


def ball(grid, center, radius):
    (x, y), z = grid.coordinates(), grid.heights[:, None, None]
    return (x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2 < radius**2


def insert_errors(image):
    return np.array(
        [image[circle(GRID, at, 9)].mean() - sct.ideal_hu(x) for x, at in INSERTS.items()]
    )


def fan(views=180, columns=128, arc=2 * np.pi, start=0.0, **changes):
    settings = {
        "source_to_isocenter": 500,
        "source_to_detector": 1000,
        "columns": columns,
        "pitch": 3.0,
        "angles": start + np.arange(views) * arc / views,
    }
    return sct.FanBeam(**settings | changes)


def cone(views=120, columns=96, rows=48, arc=2 * np.pi, **changes):
    settings = {
        "source_to_isocenter": 200,
        "source_to_detector": 320,
        "columns": columns,
        "rows": rows,
        "pitch": 1.0,
        "angles": 0.1 + np.arange(views) * arc / views,
    }
    return sct.ConeBeam(**settings | changes)


def helix(pitch, turns, per_turn=120, columns=96, rows=24, turning=1, **changes):
    """It is centred on z = 0, and a negative pitch goes down."""
    views = int(turns * per_turn)
    feed = pitch * rows * changes.get("row_pitch", 1.0) / 1.6
    heights = (np.arange(views) - (views - 1) / 2) * feed / per_turn
    return cone(
        views, columns, rows, turning * 2 * np.pi * views / per_turn, heights=heights, **changes
    )


def paper_tube(kvp=120):
    return sct.tube_spectrum(kvp=kvp, anode_angle=7, filters={"Al": 3.0, "Cu": 0.5})


def counting(photons=1e6, basis=("water", "cortical_bone"), sensor="ideal"):
    """A model, its weights and its attenuation table."""
    tube = paper_tube()
    thresholds = [5, 10, 16, 31, 67] if sensor == "silicon" else [20, 45, 58, 72, 90]
    bins = sct.sensor_response(sensor, tube.energies).bins(thresholds, tube.energies)
    weights = photons * tube.photons * bins
    attenuation = np.array([sct.material(x).mu(tube.energies) for x in basis])
    return (
        sct.CountingModel(energies=tube.energies, weights=weights, basis=basis),
        weights,
        attenuation,
    )


def command(*arguments):
    return [sys.executable, "-m", "spectralct", *map(str, arguments)]


def run(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, check=False, **options
    )


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
