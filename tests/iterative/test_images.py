"""Iterative images of simulated scans, compared with the truth and with FBP of the same counts."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mory
import spectralct as sct
from support import circle, counting, fan, paper_tube

GRID = sct.Grid(128, 1.0)
TISSUES = {"muscle": (-22, 18), "adipose": (24, -14), "cortical_bone": (-14, -20)}
IODINE = [(30, 12), (12, 30), (2, 2), (-38, -4), (44, 4), (-4, 28), (6, -28), (-34, -20), (16, 12)]


@functools.cache
def phantom(*more):
    shapes = [sct.Ellipse("water", (56, 44), angle=0.2)]
    shapes += [sct.Ellipse(name, 9, at) for name, at in TISSUES.items()]
    return sct.ShapePhantom([*shapes, *more])


def iterative_and_fbp(
    body, photons, views=180, basis=("water", "cortical_bone"), grid=GRID, **options
):
    geometry, (model, weights, _) = fan(views, 140, pitch=1.8), counting(photons, basis)
    counts = np.random.default_rng(1).poisson(
        body.signals(geometry, paper_tube().energies, weights)
    )
    fbp = sct.SpectralImages(sct.estimate(counts, model, geometry), geometry, grid)
    return sct.IterativeImages(counts, model, geometry, grid, **options), fbp


def water_error(images, body):
    return np.sqrt(np.mean(images.map("shu")[body.regions(GRID, 3)["water"]] ** 2))


@pytest.mark.parametrize("photons", [3e3, 1e5, 1e7])
def test_the_default_strength_serves_every_dose(photons):
    iterative, fbp = iterative_and_fbp(phantom(), photons)
    assert water_error(iterative, phantom()) < 0.3 * water_error(fbp, phantom())
    for name, at in TISSUES.items():
        found = iterative.map("shu")[circle(GRID, at, 6)].mean()
        assert found == pytest.approx(sct.ideal_hu(name), abs=30 if "bone" in name else 8)
    assert iterative.convergence[0].converged


def test_a_faint_insert_stays_visible_where_fbp_just_detects_it():
    body = phantom(*(sct.Ellipse(sct.solution({"iodine": 2}), 2.5, x) for x in IODINE))
    iterative, fbp = (
        x.map("iodine") for x in iterative_and_fbp(body, 2.5e4, basis=("water", "iodine"))
    )
    positions = [(x, y) for x in range(-45, 46, 6) for y in range(-45, 46, 6)]
    water = body.regions(GRID, 1)["water"]
    blanks = [fbp[x].mean() for x in (circle(GRID, at, 2.5) for at in positions) if water[x].all()]
    assert 4 < 2 / np.std(blanks) < 6
    # Only each insert's centre is measured, because the pixels at its edge also hold water.
    assert np.mean([iterative[circle(GRID, x, 1.5)].mean() for x in IODINE]) > 0.6 * 2


def test_the_noise_falls_smoothly_with_the_strength():
    errors = [
        water_error(iterative_and_fbp(phantom(), 1e4, 90, strength=x)[0], phantom())
        for x in (0.25, 0.5, 1, 2)
    ]
    ratios = np.divide(errors[:-1], errors[1:])
    assert (ratios > 1.2).all()
    assert (ratios < 2.2).all()


@pytest.mark.parametrize(("views", "rods"), [(60, []), (180, [(22, 16), (-34, 0)])])
def test_few_views_and_titanium(views, rods):
    body = phantom(*(sct.Ellipse("titanium", 7, x) for x in rods))
    iterative, _ = iterative_and_fbp(body, 2e4, views)
    assert water_error(iterative, body) < 10  # FBP has 54 and 140 HU


def test_at_a_very_high_dose_the_voxels_errors_do_not_become_ripples():
    iterative, _ = iterative_and_fbp(phantom(), 3e8)
    assert iterative.map("shu")[circle(GRID, TISSUES["cortical_bone"], 6)].std() < 1.5
    assert len(iterative.convergence[0].falls) < 25


@pytest.mark.parametrize("grid", [sct.Grid(41, 0.3, (20, -10)), sct.Grid(9, 2.5, (20.4, -10))])
def test_a_grid_that_is_smaller_than_the_object(grid):
    image, truth = (
        iterative_and_fbp(phantom(), 1e6, grid=grid)[0].map("shu"),
        phantom().ideal_image(grid),
    )
    clear = circle(grid, (24, -14), 6.5) | ~circle(grid, (24, -14), 11.5)
    assert_allclose(image[clear], truth[clear], atol=10)


THORAX_FAN = fan(160, 114, pitch=6.8, offset=0.25)


def thorax():
    return sct.ShapePhantom(
        [
            sct.Ellipse("adipose", (160, 110)),
            sct.Ellipse("muscle", (150, 100)),
            sct.Ellipse("air", (45, 60), (-75, 5)),
            sct.Ellipse("liver", (45, 50), (70, 10)),
            sct.Ellipse("cortical_bone", 16, (0, -65)),
            sct.Ellipse("blood", 18, (0, 10)),
        ]
    )


def thorax_errors(sensor, photons, basis=("water", "bone", "iodine")):
    model, grid = counting(photons, basis, sensor)[0], sct.Grid(100, 3.4)
    expected = thorax().signals(THORAX_FAN, model.energies, model.weights, subrays=3)
    counts = np.random.default_rng(3).poisson(expected)
    images = sct.IterativeImages(counts, model, THORAX_FAN, grid)
    errors = images.map("shu") - thorax().ideal_image(grid)
    regions = {name: errors[mask] for name, mask in thorax().regions(grid, 5).items()}
    return regions, len(images.convergence[0].falls)


@pytest.mark.parametrize("sensor", ["cdte", "silicon"])
def test_materials_that_the_bins_hardly_separate_do_not_stall_the_solver(sensor):
    errors, iterations = thorax_errors(sensor, 1e6)  # FBP's noise is 20 to 25 HU
    assert np.sqrt(np.mean(errors["muscle"] ** 2)) < 4
    assert abs(errors["cortical_bone"].mean()) < 30
    assert iterations <= 16


@pytest.mark.slow
def test_photon_starvation_behind_iron_rods_with_a_cdte_sensor():
    body = phantom(*(sct.Ellipse("iron", 9, x) for x in [(22, 22), (2, 30)]))
    geometry, model = fan(120, 140, pitch=1.8), counting(1e4, sensor="cdte")[0]
    expected = body.signals(geometry, model.energies, model.weights, subrays=3)
    counts = np.random.default_rng(1).poisson(expected)
    image = sct.IterativeImages(counts, model, geometry, GRID).map("shu")
    bone = image[circle(GRID, TISSUES["cortical_bone"], 6)]
    assert bone.mean() == pytest.approx(sct.ideal_hu("bone"), abs=30)
    assert image[circle(GRID, (6, -26), 7)].std() < 20
    assert np.sqrt(np.mean(image[body.regions(GRID, 3)["water"]] ** 2)) < 80  # FBP has 1600 HU


def test_too_few_counts_give_a_warning():
    with pytest.warns(sct.ScanWarning, match="cannot separate 3"):
        thorax_errors("cdte", 1e4)
    with pytest.warns(sct.ScanWarning, match="only about .* photons"):
        thorax_errors("cdte", 100, ("water", "bone"))


def test_a_scan_without_counts_gives_a_warning():
    with pytest.warns(sct.ScanWarning, match="its images are empty"):
        sct.IterativeImages(np.zeros((60, 128, 5)), counting(1e5, sensor="cdte")[0], fan(60), GRID)


def test_results_do_not_depend_on_the_threads():
    assert_array_equal(
        *(iterative_and_fbp(phantom(), 1e4, 60, threads=x)[0].coefficients for x in (1, 3))
    )


def test_reaching_the_iteration_limit_gives_a_warning(monkeypatch):
    monkeypatch.setattr("spectralct.iterative.solver.MAX_ITERATIONS", 2)
    with pytest.warns(sct.ScanWarning, match="did not converge"):
        assert not iterative_and_fbp(phantom(), 1e4, 60)[0].convergence[0].converged


@pytest.mark.parametrize(
    ("prior", "dose", "bias", "rmse"),
    [
        pytest.param("huber", 1, 0.4, 0.6, marks=pytest.mark.slow),
        pytest.param("tv", 1, 0.4, 0.35, marks=pytest.mark.slow),
        ("tv", 0.1, 1.0, 1.0),
    ],
)
def test_morys_benchmark(data, prior, dose, bias, rmse):
    model = mory.model(data / "mory", dose)
    images = sct.IterativeImages(mory.counts(model), model, mory.GEOMETRY, mory.GRID, prior=prior)
    means, errors = mory.score(images.coefficients)
    assert_allclose(means, 10, atol=bias)
    assert errors.max() <= rmse
