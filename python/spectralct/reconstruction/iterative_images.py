"""Iterative reconstruction of counts that are in memory."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from spectralct._checks import Array
from spectralct._errors import warn_of
from spectralct._machine import require_memory
from spectralct.corrections.truncation import edge_and_peak
from spectralct.diagnostics import accuracy
from spectralct.diagnostics.scarcity import (
    photons_through_object,
    scarcity_warnings,
    starved_and_failed_fractions,
)
from spectralct.iterative import space
from spectralct.iterative.prior import Regularisation
from spectralct.iterative.problem import convergence_warnings, prepare, solve
from spectralct.iterative.rays import rays_of_counts
from spectralct.reconstruction.basis_images import BasisImages
from spectralct.reconstruction.channels import channels_of
from spectralct.reconstruction.estimator import with_terms_by_scan
from spectralct.reconstruction.iterative import IterativeMethod
from spectralct.spectral.base_model import Model, middle_row, of_rays
from spectralct.spectral.basis import BasisLike
from spectralct.spectral.decomposition import Status
from spectralct.spectral.missing import with_missing_bins
from spectralct.spectral.pooling import estimate_block, scans_of
from spectralct.spectral.rays import has_status
from spectralct.tomography.choice import field_for
from spectralct.tomography.fbp import zero_nans
from spectralct.tomography.geometry import Geometry
from spectralct.tomography.grid import Grid
from spectralct.tomography.layout import layout_of
from spectralct.tomography.native import require_compatible_grid

_EMPTY_SCAN_WARNING = (
    "a scan has no ray with enough usable bins to separate the materials, so its images are empty"
)


class IterativeImages(BasisImages):
    """Basis images and maps, reconstructed iteratively from the counts.

    The images minimise a statistically weighted misfit to the rays plus an edge-preserving
    regularisation. They are much less noisy than those of FBP, but take tens of times as long, and
    faint detail loses contrast. The reconstruction runs when the object is created.

    Parameters
    ----------
    counts : array_like
        The measured signals, `[..., view, column, bin]`, or `[..., view, row, column, bin]` for a
        cone beam. Any leading axes hold independent scans. Counts that are NaN are left out.
    model : CountingModel, IntegratingModel or the model of a slab calibration
        The forward model.
    geometry : FanBeam, ConeBeam, ParallelBeam or VectorBeam
        The geometry of the scan.
    grid : Grid
        The image grid. A cone beam needs a grid with slices.
    prior : {"huber", "tv"}, default "huber"
        The regularisation. `"huber"` keeps the texture of anatomy, and `"tv"` (total variation)
        suits objects that consist of uniform parts.
    strength : float, default 1
        A positive factor on the regularisation, which is already scaled to the noise in the data.
        Halve it to keep more detail, or double it for less noise.
    suppress_rings : bool, default False
        Whether to suppress ring artefacts, which come from detector pixels with a faulty response.
    basis : sequence of str or Material, optional
        The materials in which concentrations and virtual non-contrast images are reported. The
        default is the model's basis. With a slab calibration, use it to convert from the slab
        materials to others, such as water and bone.
    threads : int, optional
        The number of threads. The default is `OMP_NUM_THREADS`, or all cores.

    Attributes
    ----------
    convergence : tuple
        One record for each scan. Its `converged` says whether the stopping criterion was met. Its
        `falls` lists the decrease of the cost in each iteration, as a multiple of the stopping
        threshold.

    Raises
    ------
    InputError
        If the counts, model, geometry and grid do not match, or there is not enough memory.

    Warns
    -----
    ScanWarning
        If the solver does not converge, the model does not fit the counts, or the scan has too few
        views, too few counts or truncated projections.

    Examples
    --------
    Reconstruct a water cylinder with a bone insert, and measure an ROI in the bone.

    >>> import spectralct as sct
    >>> import numpy as np
    >>> tube = sct.tube_spectrum(120, filters={"Al": 3})
    >>> sensor = sct.sensor_response("cdte", tube.energies)
    >>> weights = 1e6 * tube.photons * sensor.bins([20, 50, 70], tube.energies)
    >>> model = sct.CountingModel(tube.energies, weights)
    >>> angles = np.linspace(0, np.pi, 180, endpoint=False)
    >>> geometry = sct.ParallelBeam(columns=96, pitch=2.0, angles=angles)
    >>> shapes = [sct.Ellipse("water", 80), sct.Ellipse("cortical_bone", 15, center=(40, 0))]
    >>> means = sct.ShapePhantom(shapes).signals(geometry, tube.energies, weights)
    >>> counts = np.random.default_rng(0).poisson(means)
    >>> images = sct.IterativeImages(counts, model, geometry, sct.Grid(96, 2.0))
    >>> images.convergence[0].converged
    True
    >>> round(images.map("shu")[45:51, 65:71].mean() / 100) * 100
    1700
    """

    def __init__(
        self,
        counts: ArrayLike,
        model: Model,
        geometry: Geometry,
        grid: Grid,
        *,
        prior: str = "huber",
        strength: float = 1.0,
        suppress_rings: bool = False,
        basis: BasisLike | None = None,
        threads: int | None = None,
    ) -> None:
        require_compatible_grid(geometry, grid)
        stack, leading = scans_of(counts, model, geometry)
        regularisation = Regularisation.of(prior, strength)
        backprojector = field_for(geometry)
        if not layout_of(geometry).is_volume:
            grid = Grid(grid.size, grid.pixel, grid.center)  # the leading axes act as the slices
        super().__init__(model.basis, grid, basis)
        window = space.needed_rays(geometry, grid)
        radius = backprojector.radius
        window_geometry = layout_of(geometry).of_window(window)
        whole = window.within(window)
        working_grid = space.working_grid(
            window_geometry, grid, radius, radius, backprojector.centre
        )
        needed = space.memory(window_geometry, working_grid, len(model.basis), model.bins)
        require_memory(
            needed,
            "iterative reconstruction",
            lambda _: "use fewer slices, or bin the detector pixels",
        )

        reference = middle_row(model)
        images, records, statuses, fits, edges, photons = [], [], [], [], [], []
        for scan, scan_model in with_terms_by_scan(stack, model, threads)[1]:
            rays = scan[window.views, window.rows]
            scan_model = with_missing_bins(
                rays, of_rays(scan_model, window.views, window.rows), reference, threads
            )
            result, fit = estimate_block(
                rays, scan_model, geometry, whole, reference, True, threads
            )
            weighted = rays_of_counts(rays, scan_model, channels_of(result, [], True), threads)
            problem = prepare(weighted, window_geometry, grid, suppress_rings, threads)
            voxels, record = solve(problem, regularisation, lambda _: None)
            images.append(zero_nans(voxels.on(grid, backprojector.field(grid))))
            records.append(record)
            statuses.append(result.status)
            fits.append(fit)
            edges.append(
                edge_and_peak(
                    weighted.paths, scan_model.scale, window_geometry, backprojector.is_half_fan
                )
            )
            photons.append(photons_through_object(rays, scan_model))
        if records:
            status = np.array(statuses)
            warn_of(accuracy.sparse_view_warnings(geometry, IterativeMethod.view_tolerance))
            warn_of(accuracy.missing_view_warnings(backprojector))
            warn_of(accuracy.truncation_warnings(np.array(edges), is_extrapolated=True))
            warn_of(accuracy.misfit_warnings(np.concatenate(fits, axis=1)))
            warn_of(convergence_warnings(records))
            warn_of(
                scarcity_warnings(
                    *starved_and_failed_fractions(status), min(photons), len(model.basis), True
                )
            )
            warn_of(accuracy.range_warnings(has_status(status, Status.OUT_OF_RANGE).mean()))
            if not all(x.falls for x in records):  # the solver had nothing to fit
                warn_of([_EMPTY_SCAN_WARNING])
        self.convergence = tuple(records)
        solved = np.reshape(np.array(images, np.float32), (*leading, len(model.basis), *grid.shape))
        self._solved = np.moveaxis(solved, len(leading), 0)

    @property
    def _images(self) -> Array:
        return self._solved
