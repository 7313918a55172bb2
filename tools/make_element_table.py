"""Write the elements' table from xraydb, which takes seconds to import and to ask."""

from pathlib import Path

import numpy as np
import xraydb

OUT = Path(__file__).parents[1] / "python/spectralct/physics/data/elements.npz"
HEAVIEST = 98  # in the attenuation tables
SPLINES = {
    "photo": ("photoabsorption", "log_photoabsorption"),
    "incoh": ("scattering", "log_incoherent_scatter"),
    "coh": ("scattering", "log_coherent_scatter"),
}


def k_shell(symbol: str) -> list[float]:
    edge, lines = xraydb.xray_edge(symbol, "K"), list(xraydb.xray_lines(symbol, "K").values())
    if not lines:
        return [np.nan] * 4
    line = np.average([x.energy for x in lines], weights=[x.intensity for x in lines])
    return [edge.energy / 1000, 1 - 1 / edge.jump_ratio, edge.fyield, line / 1000]


def main() -> None:
    database = xraydb.get_xraydb()
    symbols = [xraydb.atomic_symbol(number) for number in range(1, HEAVIEST + 1)]
    arrays = {
        "symbols": symbols,
        "names": [xraydb.atomic_name(x) for x in symbols],
        "masses": [xraydb.atomic_mass(x) for x in symbols],
        "densities": [xraydb.atomic_density(x) for x in symbols],
        "k_shells": [k_shell(x) for x in symbols],
    }
    for process, (table, values) in SPLINES.items():
        knots = []
        for number, symbol in enumerate(symbols, start=1):
            row = database.get_cache(table, column="element", value=symbol)[0]
            names = ("log_energy", values, f"{values}_spline")
            columns = [database.unpack(getattr(row, name)) for name in names]
            knots.append([np.full(len(columns[0]), number), *columns])
        arrays[process] = np.hstack(knots)
    np.savez_compressed(OUT, **arrays)


if __name__ == "__main__":
    main()
