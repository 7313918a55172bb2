"""Whether slabs attenuate as their stated materials and thicknesses would."""

import numpy as np

from spectralct._checks import Array
from spectralct._errors import warn
from spectralct.physics.materials import Material

WORST_FACTOR = 1.6  # beam hardening and count loss explain less


def warn_if_unlike(materials: tuple[Material, ...], thicknesses: Array, counts: Array) -> None:
    """For counts [slab, column, bin]. Some one energy should give about the measured slopes."""
    totals = counts.sum(axis=-1)
    totals = totals[:, (totals > 0).all(axis=0)]
    design = np.c_[thicknesses, np.ones(len(thicknesses))]
    # A K-edge material's attenuation in a wide spectrum matches that at no one energy.
    light = [i for i, x in enumerate(materials) if x.effective_atomic_number < 35]
    if not (totals.size and light) or np.linalg.matrix_rank(design) < design.shape[1]:
        return
    slopes = np.linalg.lstsq(design, -np.log(np.median(totals, axis=1)))[0][light]
    tables = np.array([materials[i].mu(np.geomspace(8, 250, 100)) for i in light])
    factors = np.abs(np.log(np.maximum(slopes, 1e-9)[:, None] / tables)).max(axis=0)
    if factors.min() > np.log(WORST_FACTOR):
        found = " and ".join(
            f"{materials[i].name} {x:.3g}/mm" for i, x in zip(light, slopes, strict=True)
        )
        warn(
            f"the slabs attenuate as their materials do at no energy ({found}), so CT numbers "
            "will be wrong. Are the thickness table's headings swapped, or is its unit not mm?"
        )
