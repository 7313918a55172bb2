"""The rule that turns CT numbers into mixtures of reference tissues.

The CT number scale is divided into sections at the CT numbers of a few tissues, and a voxel is a
mixture of the two tissues that bound its section. That is the method of Schneider, Bortfeld and
Schlegel (Phys. Med. Biol. 45, 459, 2000). The choice of tissues is our own.
"""

from collections.abc import Sequence

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct.physics.hounsfield import ideal_hu, mean_attenuation
from spectralct.physics.materials import MaterialLike, material
from spectralct.physics.spectra import Spectrum

AIR_HU = -1000.0
# Water is listed so that body fluids and water phantoms do not become a mixture of fat and muscle.
DEFAULT_TISSUES = ("inflated_lung", "adipose", "water", "muscle", "cortical_bone")
MIN_SECTION = 1.0  # HU; scanners store whole CT numbers, which cannot separate closer tissues


class TissueScale:
    """Air and some tissues, in the order of their CT numbers for a reference spectrum."""

    def __init__(self, tissues: Sequence[MaterialLike], reference: Spectrum) -> None:
        if isinstance(tissues, str):
            tissues = tissues.split(",")
        numbers = {x: ideal_hu(x, reference) for x in map(material, ("air", *tissues))}
        self.tissues = tuple(sorted(numbers, key=numbers.__getitem__))
        self.numbers = sorted(numbers.values())
        if len(numbers) < 2 or self.numbers[0] < numbers[material("air")]:
            raise InputError("tissues must list materials that attenuate more than air")
        widths = np.diff(self.numbers)
        if widths.min() < MIN_SECTION:
            lower, upper = self.tissues[widths.argmin() :][:2]
            raise InputError(
                f"the tissues {lower.name} and {upper.name} have the same CT number, "
                f"{numbers[lower]:.0f} HU: leave one of them out"
            )
        water, air = (mean_attenuation(x, reference) for x in ("water", "air"))
        self._vacuum = -1000 * water / (water - air)  # its CT number

    def amount(self, index: int, hu: Array) -> Array:
        """Return a tissue's volume fraction in voxels whose CT numbers are at least that of air.

        Above its own CT number, the last tissue is made denser, so its amount exceeds 1.
        """
        own = self.numbers[index]

        def line(zero: float) -> Array:
            """Return the straight line that is 1 at the tissue's CT number, and 0 at `zero`."""
            return (hu - zero) / (own - zero)

        is_last = index == len(self.numbers) - 1
        above = line(self._vacuum if is_last else self.numbers[index + 1])
        return np.maximum(np.minimum(line(self.numbers[index - 1]), above) if index else above, 0)
