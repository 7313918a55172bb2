"""What the viewer's scripts are given."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from spectralct._checks import Array
from spectralct.export.volumes import Volume
from spectralct.physics.tube import preset_spectrum
from spectralct.reports.thinning import Thinned
from spectralct.spectral.maps import Map, MapMaker

ENERGIES = np.arange(30, 191)  # keV
VOLTAGES = (70, 80, 90, 100, 110, 120, 130, 140, 150)


def _map(definition: Map, weights: Array | None = None) -> dict[str, object]:
    zeff = None
    if definition.electrons is not None and definition.anchors is not None:
        zeff = {"electrons": definition.electrons.tolist(), "anchors": definition.anchors.tolist()}
    return {
        "name": definition.name,
        "unit": definition.unit,
        "weights": (definition.weights if weights is None else weights).tolist(),
        "offset": 0 if definition.is_noise else definition.offset,
        "zeff": zeff,
        "hounsfield": definition.unit == "HU" and not definition.is_noise,
    }


def viewer_settings(
    thinned: Thinned, volumes: Sequence[Volume], maker: MapMaker | None
) -> dict[str, object]:
    """The channels are the basis images, and then the noise maps."""
    noise = [x.map.name for x in volumes if x.map.is_noise]
    rows = dict(zip(noise[::-1], np.eye(thinned.levels.shape[1])[::-1], strict=False))
    settings: dict[str, object] = {
        "axes": [asdict(x) for x in thinned.axes],
        "ranges": thinned.ranges.tolist(),
        "maps": [_map(x.map, rows.get(x.map.name)) | {"window": x.windows()[0]} for x in volumes],
    }
    if maker is None:
        return settings
    scanners = maker.hounsfield([preset_spectrum(x) for x in VOLTAGES]).tolist()
    return settings | {
        "energies": dict(
            zip(ENERGIES.tolist(), maker.monoenergetic(ENERGIES).tolist(), strict=True)
        ),
        "scanners": dict(zip(VOLTAGES, scanners, strict=True)),
        "agents": [_map(x) for x in maker.agents()],
    }
