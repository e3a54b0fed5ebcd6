"""Ventricular coordinates, segments, fibres, supports, and what is read from a moving wall."""

import firedrake as fd
import numpy as np
import pytest
from helpers import VENTRICLE, refusal, small_heart
from scipy.spatial.transform import Rotation

import firecardiac
from firecardiac import InputError
from firecardiac.anatomy.coordinates import Ventricles
from firecardiac.anatomy.landmarks import cavity_volume, openings_of
from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.build.regions import Regional
from firecardiac.mechanics.boundary_conditions import Pressure, Spring
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.fields import node_positions
from firecardiac.meshing import shapes
from firecardiac.meshing.biventricular import biventricle
from firecardiac.output.clinical.normal_ranges import reading_table
from firecardiac.output.clinical.readings import heart_readings


@pytest.fixture(scope="module")
def heart():
    return biventricle(9, [22, 62], [32, 71], 18, rv_width=24, rv_wall=5)


@pytest.mark.slow
def test_the_generated_heart_has_its_sizes_however_coarse(heart):
    assert cavity_volume(heart, "lv") == pytest.approx(
        np.pi * 22**2 * (18 + 2 * 62 / 3 - 18**3 / 62**2 / 3), rel=0.01
    )
    for surface, reach in (("rv", 56), ("epi", 61)):
        assert heart.points[heart.facets[heart.on(surface)], 0].min() == pytest.approx(-reach, abs=0.6)


@pytest.mark.slow
def test_the_coordinates_of_a_hemisphere():
    mesh = shapes.ellipsoid(1.0, [7, 7.2], [10, 10.2], 0)
    coordinates = Ventricles(mesh).coordinates(mesh.centroids)
    x, y, z = mesh.centroids.T
    radius = np.linalg.norm(mesh.centroids, axis=1)
    inner = 7 + 0.2 * (z / radius) ** 2
    assert coordinates.transmural == pytest.approx((radius - inner) / 3, abs=0.02)
    assert (coordinates.outward * mesh.centroids).sum(axis=1) / radius == pytest.approx(1, abs=0.02)
    assert np.exp(1j * coordinates.rotational) == pytest.approx(-(x + 1j * y) / np.hypot(x, y), abs=0.02)
    to_apex = np.linalg.norm(mesh.centroids - [0, 0, -10.2], axis=1)
    in_the_open = np.hypot(x, y) > 7
    assert coordinates.apicobasal[in_the_open] == pytest.approx(
        (to_apex / (to_apex - z))[in_the_open], abs=0.02
    )


@pytest.mark.slow
def test_the_septum_is_the_left_ventricles(heart):
    points = np.array([[-23.0, 0, 0], [-31, 0, 0], [-58.5, 0, 0], [27, 0, 0]])
    coordinates = Ventricles(heart).coordinates(points)
    assert coordinates.is_right.tolist() == [False, False, True, False]
    assert coordinates.transmural == pytest.approx([0.1, 0.9, 0.5, 0.5], abs=0.07)


@pytest.mark.slow
def test_segments_go_round_in_the_standard_order_in_any_pose(heart):
    """With the base up and the septum towards −x, the anterior wall faces −y."""

    def ring(z, degrees):
        radius = 27 * np.sqrt(1 - (z / 66.5) ** 2)
        return [[-radius * np.cos(angle), -radius * np.sin(angle), z] for angle in np.radians(degrees)]

    sixths = np.arange(30, 360, 60)
    points = np.array([*ring(10, sixths), *ring(-20, sixths), *ring(-50, [0, 90, 180, 270]), [0, 0, -68]])
    expected = [2, 1, 6, 5, 4, 3, 8, 7, 12, 11, 10, 9, 14, 13, 16, 15, 17]
    turn = Rotation.from_rotvec([1.0, -2.0, 0.5])
    moved = shapes.mapped(heart, lambda x: turn.apply(x) + 100)
    assert Ventricles(moved).coordinates(turn.apply(points) + 100).segments.tolist() == expected


def kit_case(samples):
    file = next((samples / "meshes" / "kit_four_chamber").glob("*.node"))
    return {"mesh": {"file": str(file), "keep": [30, 31]}, "time": {"end": 1}, "electrophysiology": {}}


@pytest.mark.slow
def test_in_a_real_heart_the_outflow_valves_are_anterior(samples):
    mesh = build_mesh(firecardiac.load_case(kit_case(samples)).mesh)
    ventricles = Ventricles(mesh)
    tricuspid, pulmonary = sorted(openings_of(mesh, "rv"), key=lambda opening: -opening.area)[:2]
    angles = np.degrees(ventricles.coordinates(np.array([tricuspid.centre, pulmonary.centre])).rotational)
    assert -60 < angles[0] < 15 and 30 < angles[1] < 120
    coordinates = ventricles.coordinates(mesh.centroids)
    assert np.average(coordinates.is_right == mesh.in_region(30), weights=mesh.volumes) > 0.9
    assert set(coordinates.segments) == set(range(18))


@pytest.mark.slow
def test_fibres_that_follow_the_wall_circle_every_valve(samples):
    fibres = {"angles": [0, 0], "along": "wall"}
    simulation = firecardiac.build(kit_case(samples) | {"fibres": fibres})
    mesh = simulation.domain.data
    for opening in openings_of(mesh, "endo"):
        first, second = mesh.points[opening.edges.T]
        cells = np.linalg.norm(mesh.centroids - first[:, None], axis=2).argmin(axis=1)
        fibre, _ = simulation.fibres.directions(cells, mesh.centroids[cells])
        cosines = np.abs((fibre * (second - first)).sum(axis=1)) / np.linalg.norm(second - first, axis=1)
        assert np.median(cosines) > 0.8


@pytest.mark.slow
def test_the_right_ventricle_has_its_own_angles_and_regions_find_their_cells():
    regions = [
        {"ventricle": "rv", "mechanics": {"active": {"Tref": 10}}},
        {"segments": [5, 11], "mechanics": {"active": {"Tref": 0}}},
    ]
    simulation = firecardiac.build(
        small_heart(fibres={"angles": [20, 20], "rv_angles": [-40, -40]}, region=regions)
    )
    mesh = simulation.domain.data
    x, y, z = mesh.centroids.T
    fibre, _ = simulation.fibres.directions(np.arange(len(x)), mesh.centroids)
    helix = simulation.fibres.helix_angles(fibre)
    assert helix[x < -45] == pytest.approx(-40) and helix[x > 10] == pytest.approx(20)
    tension = simulation.law.Tref
    assert set(tension[x < -40]) == {10}
    assert set(tension[(x > 15) & (y > 3) & (y < x) & (z > -20)]) == {0} and 0 not in tension[y < -3]


@pytest.mark.slow
def test_a_region_near_the_valves_holds_the_cells_within_that_distance_of_the_rim():
    """The rim is a circle of 7 mm on the plane z = 0."""
    shape = {"shape": "ellipsoid", "spacing": 1.5, "base_height": 0}
    region = {"near_valves": 2.5, "mechanics": {"density": 0.002}}
    case = firecardiac.load_case(VENTRICLE | {"mesh": shape, "probe": [], "region": [region]})
    mesh = build_mesh(case.mesh)
    x, y, z = mesh.centroids.T
    distances = np.hypot(np.hypot(x, y) - 7, z)
    inside = Regional(case, mesh, "mechanics").part > 0
    assert inside[distances < 2.4].all() and not inside[distances > 2.6].any()


@pytest.mark.slow
def test_the_gauges_measure_a_known_motion():
    """It narrows by 20%, shortens by 10% towards z = −62, and twists by 0.2° for each mm."""
    simulation = firecardiac.build(small_heart(mesh__spacing=5))
    mechanics = simulation.mechanics

    def move(narrowing, shortening, twisting):
        x, y, z = node_positions(mechanics.displacement.function_space()).T
        across = narrowing * (x + 1j * y) * np.exp(1j * np.radians(twisting * z))
        moved = np.column_stack([across.real - x, across.imag - y, (shortening - 1) * (z + 62)])
        mechanics.displacement.dat.data_wo[:] = moved
        mechanics.settle()
        return {variable.name: variable.read() for variable in simulation.gauges.variables()}

    length = move(1, 1, 0)["long_axis"]["length"]
    assert length == pytest.approx(80, abs=0.5)
    read = move(0.8, 0.9, 0)
    assert read["circumferential_stretch"]["all"] == pytest.approx(0.8, abs=0.002)
    assert read["longitudinal_stretch"]["5"] == pytest.approx(0.9, abs=0.005)
    assert read["radial_stretch"]["5"] == pytest.approx(0.8, abs=0.005)
    assert read["long_axis"] == pytest.approx({"base": -8, "apex": 0, "length": 0.9 * length}, abs=0.05)
    # Anticlockwise about z is clockwise as seen from the apex.
    coordinates = simulation.gauges.coordinates
    in_the_slice = (coordinates.segments > 0) & (np.abs(coordinates.apicobasal - 0.25) < 0.1)
    height = simulation.domain.data.centroids[in_the_slice, 2].mean()
    assert move(1, 1, 0.2)["rotation"]["apex"] == pytest.approx(-0.2 * height, abs=0.5)


@pytest.mark.slow
def test_the_readings_of_a_beat_that_is_known():
    time = np.arange(0, 1500.0, 2)
    since = time % 800 - 1
    moments = [100, 150, 450, 540]
    emptied = np.interp(since, [0, *moments, 800], [0, 0, 0, 1, 1, 0])
    history = {
        "time": time,
        "phase:endo": np.searchsorted(moments, since) % 4,
        "volume:endo": 120e3 - 70e3 * emptied,
        "pressure:endo": np.interp(since, moments, [1, 11, 11, 1]),
        "rotation:apex": 1 + 9 * emptied,
        "rotation:base": -3 * emptied,
        "long_axis:base": 5 - 14 * emptied,
        "long_axis:apex": emptied,
        "long_axis:length": 100 - 15 * emptied,
    }
    for segment in ("all", *range(1, 18)):
        for direction, strain in (("longitudinal", -0.2), ("circumferential", -0.25), ("radial", 0.5)):
            history[f"{direction}_stretch:{segment}"] = 1.1 * (1 + strain * emptied)
    heart = heart_readings(history, {"lv": "endo"})
    expected = {"end_diastole": 900, "ejection_fraction": 7 / 12, "dpdt_max": 0.2, "dpdt_min": -1 / 9}
    expected |= {
        "contraction_time": 50,
        "ejection_time": 300,
        "relaxation_time": 90,
        "twist": 12,
        "work": 2.2,
    }
    expected |= {"longitudinal_strain": -0.2, "circumferential_strain": -0.25, "radial_strain": 0.5}
    expected |= {"plane_displacement": 14, "apex_displacement": 1, "long_axis_shortening": 0.15}
    assert {key: heart["lv"][key] for key in expected} == pytest.approx(expected, rel=0.01)
    assert ["Peak pressure (mmHg)", "82.5 (outside)", "90 to 140"] in reading_table(heart)
    assert heart_readings({name: values[:200] for name, values in history.items()}, {"lv": "endo"}) == {}


def inflated(*boundaries):
    mechanics = small_heart()["mechanics"] | {
        "activation": "none",
        "density": 0,
        "boundary": list(boundaries),
    }
    simulation = firecardiac.build(small_heart(mechanics=mechanics, calcium=None, circulation=None))
    simulation.advance(200)
    return simulation


@pytest.mark.parametrize("lids", [False, True])
def test_lids_cancel_the_force_on_an_open_cavity(lids):
    spring = {"on": "base", "type": "spring", "stiffness": 0.05, "linear": True}
    simulation = inflated(spring, {"on": "lv", "type": "pressure", "value": 0.05, "lids": lids})
    domain = simulation.domain
    force = fd.assemble(0.05 * simulation.mechanics.displacement[2] * domain.ds("base", 2))
    on_the_opening = 0.05 * openings_of(domain.data, "lv")[0].area
    assert force == pytest.approx(
        0 if lids else -on_the_opening, abs=(1e-3 if lids else 0.03) * on_the_opening
    )


@pytest.mark.slow
def test_wide_lids_cancel_the_force_too_and_spare_the_rim():
    def inflated_with(width):
        spring = Spring("base", 0.05, linear=True)
        model = MechanicsModel(boundaries=[spring, Pressure("endo", 1.0, True, width)], density=0)
        mesh = build_mesh(firecardiac.load_case(VENTRICLE, {"mesh.spacing": 1.5}).mesh)
        mechanics = Mechanics(mesh, model)
        mechanics.advance(1.0)
        return mechanics

    on_the_line, spread = inflated_with(0.0), inflated_with(5.0)
    domain = spread.domain
    force = fd.assemble(0.05 * spread.displacement[2] * domain.ds("base", 2))
    assert abs(force) < 1e-5 * openings_of(domain.data, "endo")[0].area
    assert spread.cells.stress_norm().max() < 0.6 * on_the_line.cells.stress_norm().max()


@pytest.mark.slow
def test_a_lid_width_needs_lids():
    case = small_heart()
    case["circulation"][0] |= {"lids": False, "lid_width": 10}
    assert "lid_width: spreads the load of the valve caps" in refusal(case)


@pytest.mark.slow
def test_the_pericardium_fades_from_the_apex():
    boundary = {"on": "epi", "type": "pericardium", "stiffness": 2, "reach": 0.5}
    simulation = firecardiac.build(small_heart(mechanics__boundary__0=boundary))
    spring = simulation.mechanics.model.boundaries[0]
    points = simulation.domain.data.points
    heights = Ventricles(simulation.domain.data).apicobasal(points)
    assert spring.normal_only
    assert spring.stiffness(0, points) == pytest.approx(
        np.where(heights < 0.5, 1 + np.cos(2 * np.pi * heights), 0)
    )


@pytest.mark.parametrize(
    "changes, key",
    [
        ({"output.heart": True}, "output.heart"),
        ({"region": [{"segments": [1]}]}, "region.0"),
        ({"mechanics.boundary": [{"on": "x0", "type": "pericardium"}]}, "mechanics.boundary.0.type"),
        ({"fibres": {"angles": [0, 0], "along": "wall"}}, "fibres.along"),
        ({"fibres": {"angles": [0, 0], "rv_angles": [0, 0]}}, "fibres.rv_angles"),
    ],
)
@pytest.mark.slow
def test_a_mesh_that_is_no_heart_is_told_what_it_lacks(changes, key):
    case = {"mesh": {"shape": "box", "size": [2, 2], "spacing": 1}, "time": {"end": 1}, "mechanics": {}}
    with pytest.raises(InputError, match=f"{key}: needs .* mesh.boundaries"):
        firecardiac.check(case, changes)
