"""Draw the two pictures of docs/iterative.md: a head, and the effect of the strength."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import spectralct as sct
from spectralct.reports.charts import panels

ROOT = Path(__file__).parents[1]
STRENGTHS = (0.25, 0.5, 1, 2, 4)
SLICES = 10
STUDY = f"""
version = 1
[geometry]
source_to_isocenter = 500.0
source_to_detector = 1000.0
pitch = 1.6
columns = 140
views = 200
slices = {SLICES}
[model]
tube = {{ kvp = 120 }}
filters = {{ Al = 3.0, Cu = 0.5 }}
photons = 2e5
thresholds = [20, 50, 65, 80]
[phantom]
shapes = [
  {{ material = "water", radius = 50 }},
  {{ material = "adipose", radius = 12, center = [26, 0] }},
  {{ material = "liver", radius = 12, center = [0, 28] }},
]
"""
REGIONS = """material,x_mm,y_mm,radius_mm,length_mm
water,-16,-14,18,100
adipose,26,0,8,100
liver,0,28,8,100
"""


def draw_head() -> None:
    sys.path.append(str(ROOT / "bench"))
    import anatomy

    head = anatomy.head()
    shown = {"The true image": head.truth(4)}
    for photons, name in [(3e4, "3·10⁴"), (3e5, "3·10⁵")]:
        for method, image in zip(
            ("FBP", "Iterative"), anatomy.images(head, 4, photons), strict=True
        ):
            shown[f"{method}, {name} photons"] = image
    figure, axes = panels(1, len(shown), 12, 3.6)
    for panel, (title, image) in zip(axes, shown.items(), strict=True):
        panel.imshow(image[8:-12, 40:-36], "gray", vmin=-20, vmax=100)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(ROOT / "docs/images/iterative.png", dpi=100)


def measured(scan: Path, **options: object) -> list[float]:
    """Return the noise in water, and `ttf50` of both inserts."""
    folder = scan.parent
    sct.reconstruct(scan, folder / "images", size=140, pixel=0.8, **options)
    (folder / "rois.csv").write_text(REGIONS)
    water, *inserts = sct.measure(folder / "images", folder / "rois.csv", folder / "rois")[
        "shu"
    ].regions
    return [water.sd, *(x.transfer.f50 if x.transfer else np.nan for x in inserts)]


def draw_strengths() -> None:
    figure, axes = panels(1, 3, 10, 3)
    with tempfile.TemporaryDirectory() as name:
        (study := Path(name) / "study.toml").write_text(STUDY)
        scan = sct.simulate(study, Path(name) / "scan")
        for prior in ("huber", "tv"):
            rows = [measured(scan, method="iterative", prior=prior, strength=x) for x in STRENGTHS]
            for panel, values in zip(axes, np.transpose(rows), strict=True):
                panel.plot(STRENGTHS, values, "o-", label=prior)
        fbp = measured(scan)
    labels = ("Noise in water (HU)", "ttf50 of fat (1/mm)", "ttf50 of liver (1/mm)")
    for panel, value, label in zip(axes, fbp, labels, strict=True):
        panel.axhline(value, color="gray", linestyle="--", label="FBP")
        panel.set_xscale("log")
        panel.set_xticks(STRENGTHS, [str(x) for x in STRENGTHS])
        panel.minorticks_off()
        panel.set(xlabel="Strength", ylabel=label, ylim=(0, None))
    axes[0].legend()
    figure.savefig(ROOT / "docs/images/strength.png", dpi=90)


if __name__ == "__main__":
    draw_strengths()
    draw_head()
