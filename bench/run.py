"""Time spectralct beside its peers, and print Markdown tables.

python bench/run.py [peers] [doses] [scaling] [stages] [volumes] [cone] [cone-sizes] [synthesis]
                    [vectors] [anatomy] [svmbir] [--iterative MORY_FOLDER]
                    [--threads N] [--rounds N]
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import anatomy
import cone
import doses
import iterative
import peers
import scaling
import spectralct as sct
import stages
import synthesis
import vectors
import workloads
from spectralct._checks import Array
from spectralct.evaluation.study import GEOMETRY, GRID
from timing import alternate, print_heading, print_row


class Comparison:
    def __init__(self, threads: int, rounds: int) -> None:
        self.threads, self.rounds = threads, rounds
        self.rtk = functools.cache(lambda: peers.Rtk(threads))

    def row(
        self,
        task: str,
        data: Array,
        ours: peers.Kernel,
        peer: tuple[str, Callable[[], peers.Kernel]],
        judge: Callable[[Array], str],
        judge_peer: Callable[[Array], str] | None = None,
    ) -> None:
        name, make = peer
        try:
            kernels = [ours, make()]
        except ImportError as error:
            kernels, name = [ours], f"{name}: missing ({error.name})"
        seconds, results = alternate([functools.partial(x, data) for x in kernels], self.rounds)
        cells = ["–"] * 3
        if len(kernels) == 2:
            accuracy = (judge_peer or judge)(results[1])
            cells = [f"{1000 * seconds[1]:.0f}", f"{seconds[1] / seconds[0]:.3g}×", accuracy]
        print_row(task, name, f"{1000 * seconds[0]:.1f}", *cells[:2], judge(results[0]), cells[2])

    def decomposition(self, task: str, work: workloads.Counts) -> None:
        """The model is built anew in each call."""
        self.row(
            task,
            work.counts,
            lambda counts: sct.decompose(counts, work.model(), threads=self.threads).paths,
            ("NumPy float32", lambda: peers.numpy_decomposition(work, self.threads)),
            functools.partial(work.error, constrained=True),
            functools.partial(work.error, constrained=False),
        )

    def tomography(self) -> None:
        image, sinogram = workloads.disc_image(), workloads.disc_sinogram()
        where = {"geometry": GEOMETRY, "grid": GRID, "threads": self.threads}
        fbp, fdk = functools.partial(sct.fbp, filter="ramp", **where), lambda: self.rtk().fbp
        self.row("FBP", sinogram, fbp, ("RTK FDK", fdk), workloads.image_error)
        project = functools.partial(sct.project, **where)
        joseph = ("RTK Joseph", lambda: self.rtk().project)
        self.row("Projection", image, project, joseph, workloads.sinogram_error)
        product = np.sum(project(image) * sinogram, dtype=float)
        self.row(
            "Adjoint",
            sinogram,
            functools.partial(sct.backproject, **where),
            ("ASTRA", peers.astra_adjoint),
            lambda x: f"adjoint to {abs(np.sum(x * image, dtype=float) / product - 1):.0e}",
        )

        def reproduce(_: Array) -> Array:
            with tempfile.TemporaryDirectory() as out:
                command = [
                    "-m",
                    "spectralct",
                    "reproduce",
                    "--out",
                    out,
                    f"--threads={self.threads}",
                ]
                subprocess.run([sys.executable, *command], check=True, capture_output=True)
            return image

        self.row("`reproduce`", sinogram, reproduce, ("one RTK FDK", fdk), lambda _: "–")

    def run(self) -> None:
        print_heading("Task", "Peer", "Ours (ms)", "Peer (ms)", "Ratio", "Our accuracy", "Peer's")
        self.decomposition("Decomposition, 2 materials", workloads.random_rays(workloads.RAYS))
        self.decomposition("The paper's silicon scan", workloads.silicon_scan())
        self.decomposition(
            "Decomposition, 3 materials", workloads.random_rays(workloads.RAYS, True)
        )
        self.tomography()


def main() -> None:
    parts = [
        "peers",
        "doses",
        "scaling",
        "stages",
        "volumes",
        "cone",
        "vectors",
        "cone-sizes",
        "synthesis",
        "anatomy",
        "svmbir",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--iterative", type=Path, help="Mory's tables. RTK takes many minutes")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}")
    print(", ".join(f"{k}: {v}" for k, v in (sct.info() | {"threads": options.threads}).items()))
    chosen = options.parts or ([] if options.iterative else parts)
    if options.iterative:
        iterative.run(options.iterative, options.threads)
    if "peers" in chosen:
        Comparison(options.threads, options.rounds).run()
    if "doses" in chosen:
        doses.run(options.threads, 2 * options.rounds)
    if "scaling" in chosen:
        scaling.kernels(options.threads, 3 * options.rounds)
    if "stages" in chosen:
        stages.run(options.threads, options.rounds)
    if "volumes" in chosen:
        scaling.volumes(options.threads)
    if "cone" in chosen:
        cone.beside_rtk(options.threads, options.rounds)
        cone.awkward_cases(options.threads, min(options.rounds, 3))
    if "vectors" in chosen:
        vectors.run(options.threads, min(options.rounds, 3))
    if "synthesis" in chosen:
        synthesis.run(min(options.rounds, 3))
    if "anatomy" in chosen:
        anatomy.errors()
    if "svmbir" in chosen:
        anatomy.beside_svmbir(options.threads)
    if "cone-sizes" in chosen:
        cone.sizes(options.threads)
        cone.slabs()


if __name__ == "__main__":
    main()
