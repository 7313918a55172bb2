"""Draw the manual's comparison of FBP and the iterative method."""

from pathlib import Path

import numpy as np

import spectralct as sct
from spectralct.reports.charts import panels

OUT = Path(__file__).parents[1] / "docs/images/iterative.png"
GRID = sct.Grid(256, 0.75)
BODY = [
    sct.Ellipse("water", (88, 70)),
    sct.Ellipse("cortical_bone", 11, (-35, 32)),
    sct.Ellipse("adipose", 13, (12, -36)),
    sct.Ellipse("liver", 10, (18, 38)),
    sct.Ellipse("liver", 2.5, (55, 22)),
]
ROD = sct.Ellipse("titanium", 12, (-20, -6))
# Views, photons in a ray, and further shapes.
CASES = {"Low dose": (480, 2e4, []), "60 views": (60, 1e6, []), "A titanium rod": (480, 1e5, [ROD])}


def main() -> None:
    tube = sct.tube_spectrum(120, filters={"Al": 3.0, "Cu": 0.5})
    response = sct.sensor_response("cdte", tube.energies).bins([20, 50, 65, 80], tube.energies)
    figure, axes = panels(2, len(CASES), 9, 5.6)
    for i, (name, (views, photons, more)) in enumerate(CASES.items()):
        angles, phantom = np.arange(views) * 2 * np.pi / views, sct.ShapePhantom(BODY + more)
        fan = sct.FanBeam(
            source_to_isocenter=500, source_to_detector=1000, columns=300, pitch=1.4, angles=angles
        )
        model = sct.CountingModel(tube.energies, photons * tube.photons * response)
        counts = np.random.default_rng(0).poisson(
            phantom.signals(fan, tube.energies, model.weights)
        )
        results = {
            "FBP": sct.SpectralImages(sct.estimate(counts, model, fan), fan, GRID),
            "iterative": sct.IterativeImages(counts, model, fan, GRID),
        }
        for panel, (method, images) in zip(axes[i :: len(CASES)], results.items(), strict=True):
            hu = images.map("shu")
            error = sct.score_region(hu, phantom.regions(GRID, 2)["water"], 0).rmse
            panel.imshow(hu[24:-24], "gray", vmin=-150, vmax=150)
            panel.set_title(f"{name}, {method}: {error:.0f} HU", fontsize=10)
            panel.set_axis_off()
    figure.savefig(OUT, dpi=90)


if __name__ == "__main__":
    main()
