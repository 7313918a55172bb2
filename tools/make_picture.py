"""Draw the README's picture of the paper's study."""

from pathlib import Path

import numpy as np

from spectralct.evaluation.study import GRID, Study
from spectralct.reports.charts import panels, show_image

TITLES = {
    "conventional": "Conventional scanner",
    "ideal": "Synthetic HU",
    "ideal-low-noise": "Synthetic HU, low noise",
}


def main() -> None:
    study = Study(np.random.default_rng(0), None, lambda _: None)
    figure, axes = panels(1, len(TITLES), 9, 3.4)
    for panel, (system, title) in zip(axes, TITLES.items(), strict=True):
        show_image(panel, study.images[system], GRID, (-100, 100), title)
        panel.set_title(title)
    figure.savefig(Path(__file__).parents[1] / "docs/images/study.png")


if __name__ == "__main__":
    main()
