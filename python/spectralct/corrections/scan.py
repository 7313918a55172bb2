"""A scan with its corrections: surveyed, aligned, and ready to be read a block at a time."""

import copy
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from spectralct._checks import Array
from spectralct._errors import InputError
from spectralct._notes import note
from spectralct.calibration.cupping import CuppingCalibration
from spectralct.calibration.files import Calibration
from spectralct.calibration.linearisation import CuppingCorrection
from spectralct.calibration.phantom import PhantomCalibration
from spectralct.calibration.slabs import SlabCalibration, require_same_gain_pattern
from spectralct.corrections import chain
from spectralct.corrections import survey as surveying
from spectralct.corrections.alignment import estimate_alignment, estimate_offset
from spectralct.corrections.bin_choice import calibrated_bins, choose_bins
from spectralct.corrections.channel_angles import ViewResampling, in_bins, plan_resampling
from spectralct.corrections.detector import Detector
from spectralct.corrections.flat_field import air_saturation, read_flat_field
from spectralct.corrections.flux import required_flux
from spectralct.corrections.reader import Reader, read_without_flat_field
from spectralct.corrections.readings import Readings, Survey
from spectralct.corrections.rectified_alignment import rectified_alignment
from spectralct.corrections.resampling_reader import ResamplingReader
from spectralct.corrections.scatter import ScanScatter
from spectralct.corrections.scatter_signs import ScatterSigns
from spectralct.corrections.signals import line_integrals
from spectralct.descriptions.model import Beam
from spectralct.physics.materials import MaterialLike
from spectralct.scans import calibrated
from spectralct.scans.binning import Binning
from spectralct.scans.grouped_beam import channel_signals, grouped_beam
from spectralct.scans.models import SlabModels
from spectralct.scans.scan import Scan
from spectralct.spectral.basis import DEFAULT_BASIS, BasisLike
from spectralct.spectral.grouping import Grouping
from spectralct.tomography.geometry import Geometry, Window
from spectralct.tomography.layout import Layout, layout_of
from spectralct.tomography.views import sample_of

ROLL_DECIMALS = 9  # removes the rounding error of converting degrees to radians and back


def _groups_channels(calibration: Calibration) -> bool:
    return calibration.grouping is not None and len(calibration.grouping) > 1


class CorrectedScan:
    """A scan whose views, rows and geometry are those after cropping and binning.

    `bins`, `beam`, `model` and the readings refer to the bins that are used. `grouping` says which
    of the stored channels they hold, and `source` keeps the scan as it is stored.
    """

    def __init__(
        self,
        source: Scan,
        basis: list[MaterialLike],
        calibration: Calibration | None,
        binning: Binning,
        *,
        grouping: Grouping | None = None,
        is_for_fitting: bool = False,
        has_scatter: bool = False,
    ) -> None:
        """`grouping` overrides the choice of bins.

        A scan that `is_for_fitting` has a `beam`, but a `model` only if it has no flat field. A
        scan that `has_scatter` is opened for `use_scatter`.
        """
        self._is_for_fitting, self._has_scatter = is_for_fitting, has_scatter
        self._as_given = basis, calibration
        self.scatter: ScanScatter | None = None
        self.flux_excess: Array | None = None  # [view]: the factor that scatter adds to the flux
        self.scatter_signs = ScatterSigns()  # the check of the description fills these in
        self.source, self.binning = source, binning
        self.rows = binning.rows.count
        cupping = calibration if isinstance(calibration, CuppingCalibration) else None
        self.cupping: CuppingCorrection | None = cupping
        self.slabs = calibration if isinstance(calibration, SlabCalibration) else None
        self.phantom = calibration if isinstance(calibration, PhantomCalibration) else None
        if cupping and source.raw.bins > 1 and not _groups_channels(cupping):
            raise InputError(
                f"a cupping calibration is for one channel, but this scan has {source.raw.bins} "
                "energy bins: use a phantom or slab calibration instead"
            )
        self.materials = [
            source.materials[x] if isinstance(x, str) else x for x in basis or DEFAULT_BASIS
        ]
        self.basis: BasisLike = self.materials
        if not basis and source.default_basis is not None:
            self.basis = source.default_basis

        stored = source.geometry
        if (
            source.stated.offset == "auto"
        ):  # start with the axis at the centre of the cropped columns
            stored = layout_of(stored).with_alignment(
                binning.columns.stored_offset(0), layout_of(stored).roll
            )
        self.geometry = binning.geometry(stored)

        survey = Survey(source.raw, binning)
        beam = None if self.slabs or self.phantom else source.beam(source.geometry)
        if grouping:
            self.grouping = grouping
        elif calibration:
            self.grouping = calibrated_bins(source.raw, calibration.grouping)
        else:
            central = layout_of(source.geometry).central_row(source.raw.rows)
            self.grouping = choose_bins(survey, central, beam, self.basis)
        self.bins = self.grouping.bins
        survey = self._with_modelled_air(survey.with_grouping(self.grouping), beam)
        self.air_saturation = air_saturation(survey)
        survey = replace(survey, air_is_saturated=self.air_saturation is not None)
        self.stored_middle = surveying.find_middle_row(survey, layout_of(source.geometry))
        row = binning.rows.group_of(self.stored_middle)
        self.middle = slice(row, row + 1)
        if self.phantom:
            self._adopt(self.phantom, survey)
        detector = self._detector(beam, source.geometry, survey)
        surveying.require_cumulative_counts(survey, self.stored_middle)
        self._require_calibrated_detector(detector, survey)
        survey = surveying.with_frame_statistics(survey, self.layout, self.stored_middle)

        reader = Reader(detector, survey, self.layout.is_volume)
        survey = surveying.with_flux(reader, self.middle, source.has_separate_slices)
        self.reader = replace(reader, survey=survey)
        if "auto" in (source.stated.offset, source.stated.roll_deg):
            self.geometry = self._aligned()
            if beam and beam.has_bowtie:  # a bowtie is centred on the axis
                stored = layout_of(stored).with_alignment(self.offset, layout_of(stored).roll)
                detector = self._detector(source.beam(stored), stored, survey)
                self.reader = replace(self.reader, detector=detector)
        self.beam, self.model = detector.beam, detector.middle_model
        # This follows the alignment, since opposite rays depend on the centre of rotation.
        self.resampling: ViewResampling | None = None
        if source.angle_offsets is not None:
            self._resample_views(source.angle_offsets)

    def __getstate__(self) -> dict[str, object]:
        """Leave out a large cache, which a cluster's workers do not need."""
        return {name: x for name, x in vars(self).items() if name != "_flux_readings"}

    def rebinned(self, binning: Binning) -> "CorrectedScan":
        """Open the scan with another crop and binning, the same alignment, and no scatter yet."""
        if binning == self.binning:
            return copy.copy(self) if self._has_scatter else self
        source = self.source
        if "auto" in (source.stated.offset, source.stated.roll_deg):
            found = {"offset": self.offset, "roll_deg": self.roll_deg}
            stated = source.stated.model_copy(update=found)
            source = replace(source, stated=stated, geometry=self.stored_geometry)
        return CorrectedScan(
            source,
            *self._as_given,
            binning,
            grouping=self.grouping,
            is_for_fitting=self._is_for_fitting,
            has_scatter=self._has_scatter,
        )

    def _resample_views(self, offsets: Array) -> None:
        """Read all channels at the stated angles, and keep the views that all of them have."""
        reader, views, stored = self.reader, self.binning.views, self.binning.stored_views()
        self.resampling = plan_resampling(self.geometry, in_bins(offsets[stored], self.grouping))
        flux = self.source.raw.relative_flux(stored)
        self.reader = ResamplingReader(
            reader.detector,
            reader.survey,
            reader.is_volume,
            resampling=self.resampling,
            relative_flux=None if flux is None else flux[:, [x for x, _ in self.grouping.ranges]],
        )
        kept = self.resampling.kept
        if (count := kept.stop - kept.start) == views.count:
            return
        if self._is_for_fitting:
            raise InputError(
                "the channels cover different ranges of angles, which a phantom calibration cannot "
                "use: scan the phantom over a full turn"
            )
        self.geometry = self.geometry.of_views(kept)
        views = replace(views, first=views.source(kept).start, count=count)
        note(
            f"the channels cover different ranges of angles, so only the {count} of "
            f"{self.binning.views.count} views that they share are used"
        )
        self.binning = replace(self.binning, views=views)

    def _adopt(self, calibration: PhantomCalibration, survey: Survey) -> None:
        """Check a phantom calibration against the scan. For one channel, it corrects cupping."""
        calibrated.require_same_size(calibration, survey.raw)
        flat = read_flat_field(survey, slice(self.stored_middle, self.stored_middle + 1))
        air = None
        if flat.air is not None and not flat.dead.all():
            known = np.where(flat.dead[0, :, None], np.nan, flat.air[0])
            calibrated.compare_flat_fields(
                calibration, self.stored_middle, self.binning.columns.source(), known
            )
            air = flat.filled(np.ones(self.bins))[0]
        if self.bins == 1:
            # The calibration's background stands for the same photons, unless they were removed.
            if self._has_scatter and calibration.scatter != "removed":
                calibration = replace(calibration, background=0.0)
            self.cupping = calibrated.linearisation(calibration, self.binning, air)

    def _with_modelled_air(self, survey: Survey, beam: Beam | None) -> Survey:
        """Let the model weight the channels of line integrals that have no flat field."""
        raw = survey.raw
        if raw.kind == "counts" or raw.air or not survey.sums:
            return survey
        if beam is None:
            if self.slabs or self.cupping or self.phantom:
                raise InputError(
                    "the calibration sums several channels into a bin, which needs their counts: "
                    "give the flat field of the line integrals as air under [data]"
                )
            return survey
        signals = lru_cache(1)(lambda row: channel_signals(beam, raw.bins, row))
        return replace(survey, modelled_air=lambda row: signals(row if beam.varies_by_row else 0))

    def _detector(self, beam: Beam | None, stored: Geometry, survey: Survey) -> Detector:
        """`beam` describes the stored channels."""
        beam = beam and grouped_beam(beam, self.grouping, survey.raw.is_cumulative)
        raw = survey.raw
        if self.phantom and self.bins > 1:
            beam = calibrated.calibrated_beam(self.phantom, raw)
        is_modelled = not self._is_for_fitting or (
            raw.kind == "counts" and not raw.air and self.bins > 1
        )
        if self._has_scatter and self.bins == 1:  # one channel's model serves only the scatter
            is_modelled = False
        return Detector(
            beam, stored, survey, self.stored_middle, self.basis, self.slabs, is_modelled
        )

    def _require_calibrated_detector(self, detector: Detector, survey: Survey) -> None:
        if isinstance(models := detector.models, SlabModels) and survey.raw.kind == "counts":
            row = slice(self.stored_middle, self.stored_middle + 1)
            sample = read_without_flat_field(
                survey, sample_of(self.geometry.views), row, chain.RAY_STEPS
            )
            means = np.nan_to_num(sample.values[:, 0]).mean(axis=0, dtype=float)
            require_same_gain_pattern(models.calibration, models.calibrated_row(row), means)

    def _aligned(self) -> Geometry:
        stated, layout = self.source.stated, self.layout
        if layout.is_ideal and not layout.is_volume:
            offset = estimate_offset(self.sinogram(self.middle), self.geometry)
            return layout.with_alignment(offset, 0)
        views = layout.middle_turn()
        offset, roll = (estimate_alignment if layout.is_ideal else rectified_alignment)(
            lambda x: self.line_integrals(Window(views, x if layout.is_volume else self.middle)),
            self.geometry.of_views(views),
            stated.offset == "auto",
            stated.roll_deg == "auto",
        )
        return layout.with_alignment(offset, roll)

    @property
    def calibration(self) -> Calibration | None:
        return self._as_given[1]

    @property
    def corrects_scatter(self) -> bool:
        return self._has_scatter

    @property
    def layout(self) -> Layout:
        return layout_of(self.geometry)

    @property
    def stored_geometry(self) -> Geometry:
        """The geometry before cropping and binning, with any estimated alignment."""
        if "auto" not in (self.source.stated.offset, self.source.stated.roll_deg):
            return self.source.geometry
        return layout_of(self.source.geometry).with_alignment(self.offset, self.layout.roll)

    @property
    def offset(self) -> float:
        """The centre of rotation, in stored columns."""
        return self.binning.columns.stored_offset(self.geometry.offset)

    @property
    def roll_deg(self) -> float:
        return round(float(np.degrees(self.layout.roll)), ROLL_DECIMALS)

    @property
    def slice_spacing(self) -> float:
        return self.source.slice_spacing * self.binning.rows.step

    @property
    def has_slice_axis(self) -> bool:
        """Whether the scan's maps are [slice, row, column] rather than [row, column]."""
        return self.layout.is_volume or "row" in self.source.raw.array.sizes

    def stored_mask(self, mask: Array) -> Array:
        """Turn a mask [row, column] of the scan's pixels into one that indexes the user's files."""
        return self.source.as_stored(self.binning.stored_mask(mask))

    @cached_property
    def _flux_readings(self) -> tuple[Window, Readings]:
        window = surveying.flux_window(self.reader, self.middle)
        return window, self.reader.read_unbinned(window)

    def use_scatter(self, scatter: ScanScatter) -> None:
        """Give the readings this scatter from now on, and keep it out of a measured flux."""
        self.scatter = scatter
        if self.source.raw.finds_flux:
            window, readings = self._flux_readings
            primary = scatter.removed_from_air(readings, self.binning, window)
            self.flux_excess = required_flux(readings) / required_flux(primary)

    def with_scatter(self, readings: Readings, window: Window) -> Readings:
        """Add the scan's scatter, if it has any, to a window's readings from `reader`."""
        if self.scatter is None:
            return readings
        flux = readings.flux
        if flux is not None and self.flux_excess is not None:
            flux = flux / self.flux_excess[window.views]
        return replace(readings, flux=flux, scatter=self.scatter.relative(self.binning, window))

    def read(self, window: Window) -> Readings:
        return self.with_scatter(self.reader.read(window)[0], window)

    def line_integrals(self, window: Window) -> Array:
        """Return the line integrals [view, row, column] of all bins together."""
        return line_integrals(self.read(window)).values[0]

    def sinogram(self, row: slice) -> Array:
        return self.line_integrals(Window(slice(0, self.geometry.views), row))[:, 0]
