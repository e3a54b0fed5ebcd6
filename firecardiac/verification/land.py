"""The three mechanics benchmarks of Land et al. (2015), Proc. R. Soc. A 471: 20150641, in mm and kPa.

The ventricle is meshed with Gmsh as a user would mesh it, without the symmetry of firecardiac's own mesher.
Wherever a function takes `changes`, they are further arguments of MechanicsModel.
"""

import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import locate
from firecardiac.case.schema.formula import Formula
from firecardiac.core.installation import import_gmsh
from firecardiac.errors import SolverError
from firecardiac.mechanics.boundary_conditions import Boundary, Fixed, Pressure
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import AnalyticFibres, Directions
from firecardiac.mesh.fields import PointValues
from firecardiac.mesh.io.reading import read_mesh
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import unit
from firecardiac.meshing.shapes import box
from firecardiac.models.contraction.activation import ActiveStress
from firecardiac.models.materials.guccione import Guccione
from firecardiac.solvers.presets import PresetLike
from firecardiac.verification.checks import Check

gmsh = import_gmsh()

# Three points through the wall at the apex of the undeformed ventricle, in mm.
APEX: dict[str, list[float]] = {"endo": [0, 0, -17], "mid-wall": [0, 0, -18.5], "epi": [0, 0, -20]}
# The tolerance on a displacement, relative to another code's value.
SHARE = 0.02
# The spacing in mm of the mesh on which fenicsx-pulse's values were computed.
PULSE_SPACING = 2.0
TEN_SPACINGS = tuple(np.linspace(1.5, 2.5, 10))


def _spheroid(short: float, long: float) -> list[tuple[int, int]]:
    """Add a solid spheroid about z with these radii in mm, and return Gmsh's (dimension, tag) list."""
    solid = [(3, gmsh.model.occ.addSphere(0, 0, 0, 1))]
    gmsh.model.occ.dilate(solid, 0, 0, 0, short, short, long)
    return solid


def write_unstructured_ventricle(spacing: float, path: Path) -> None:
    """Mesh the benchmark's truncated ellipsoid with edges of about `spacing` mm, and write it to `path`.

    The boundary tags are base 1, endo 2 and epi 3.
    """
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        shell, _ = shapes.cut(_spheroid(10, 20), _spheroid(7, 17))
        above_the_base = [(3, shapes.addBox(-20, -20, 5, 40, 40, 30))]
        wall, _ = shapes.cut(shell, above_the_base)
        shapes.synchronize()
        lowest_first = sorted(gmsh.model.getEntities(2), key=lambda face: gmsh.model.getBoundingBox(*face)[2])
        for (_, face), tag, name in zip(lowest_first, (3, 2, 1), ("epi", "endo", "base")):
            gmsh.model.addPhysicalGroup(2, [face], tag, name)
        _, volume = wall[0]
        gmsh.model.addPhysicalGroup(3, [volume], 1, "wall")
        for bound in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
            gmsh.option.setNumber(bound, spacing)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def unstructured_ventricle(spacing: float) -> MeshData:
    """Return the benchmark's ventricle with edges of about `spacing` mm, read from a file as a user's is."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ventricle.msh")
        write_unstructured_ventricle(spacing, path)
        return read_mesh(path)


def _static(material: Guccione, boundaries: list[Boundary], **changes: Any) -> MechanicsModel:
    settings = {"density": 0.0, "degree": 1, **changes}
    return MechanicsModel(material, boundaries=boundaries, **settings)


def final_z(mechanics: Mechanics, points: Sequence[Sequence[float]]) -> list[float]:
    """Return the deformed coordinate z + u_z of each reference point, in mm."""
    domain = mechanics.domain
    probes = PointValues(domain, [locate(domain.data, point) for point in points])
    moved = np.array(points) + probes.of(mechanics.displacement)
    return moved[:, 2].tolist()


def beam_tip(across: int, solver: PresetLike = "auto", **changes: Any) -> float:
    """Solve problem 1, and return the z coordinate of the beam's tip in mm.

    The beam is 10 × 1 × 1 mm, with `across` cells through its thickness, and is bent by a pressure of 0.004
    kPa from below.
    """
    material = Guccione(C=2, bf=8, bt=2, bfs=4)
    model = _static(material, [Fixed("x0"), Pressure("z0", 0.004)], **changes)
    mechanics = Mechanics(box([10, 1, 1], 1 / across), model, solver=solver)
    mechanics.advance(1.0)
    return final_z(mechanics, [[10, 0.5, 1]])[0]


def inflation(
    mesh: MeshData | Domain, solver: PresetLike = "auto", isochoric: bool = False, **changes: Any
) -> Mechanics:
    """Set up problem 2, without solving it: an isotropic ventricle inflated to 10 kPa at t = 1."""
    material = Guccione(C=10, bf=1, bt=1, bfs=1, isochoric=isochoric)
    model = _static(material, [Fixed("base"), Pressure("endo", Formula("10 * t"))], **changes)
    return Mechanics(mesh, model, solver=solver)


def spheroid_coordinates(points: np.ndarray, endo: np.ndarray, epi: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the transmural depth and the circumferential and longitudinal unit vectors at `points`.

    The wall consists of nested spheroids about the z axis, and the longitudinal vector points up. `endo` and
    `epi` are the (short, long) radii at depths 0 and 1. The shapes are (n,), (n, 3) and (n, 3).
    """
    radius = np.hypot(points[:, 0], points[:, 1])
    z = points[:, 2]
    # Bisect for the spheroid that passes through each point.
    depth = np.full(len(points), 0.5)
    for step in 0.5 ** np.arange(2, 40):
        short, long = (endo + depth[:, None] * (epi - endo)).T
        is_outside = (radius / short) ** 2 + (z / long) ** 2 > 1
        depth += np.where(is_outside, step, -step)
    angle = np.arctan2(points[:, 1], points[:, 0])
    around = np.stack([-np.sin(angle), np.cos(angle), 0 * angle], axis=1)
    outward = points / np.stack([short, short, long], axis=1) ** 2
    return depth, around, unit(np.cross(outward, around))


def _land_fibres(points: np.ndarray) -> Directions:
    """Return fibres at helix angles from 90° (endocardium) to −90° (epicardium), and transmural sheets."""
    depth, around, along = spheroid_coordinates(points, np.array([7.0, 17.0]), np.array([10.0, 20.0]))
    helix = np.radians(90 - 180 * depth)[:, None]
    fibre = np.cos(helix) * around + np.sin(helix) * along
    return fibre, np.cross(around, along)


def contraction(
    mesh: MeshData, solver: PresetLike = "auto", isochoric: bool = False, **changes: Any
) -> Mechanics:
    """Solve problem 3: a ventricle with fibres, under 15 kPa of pressure and 60 kPa of active tension."""
    model = _static(
        Guccione(C=2, bf=8, bt=2, bfs=4, isochoric=isochoric),
        [Fixed("base"), Pressure("endo", 15.0)],
        activation=ActiveStress(second_piola=True),
        **changes,
    )
    mechanics = Mechanics(mesh, model, fibres=AnalyticFibres(_land_fibres), solver=solver)
    mechanics.level.target = mechanics.level.start + 60.0
    mechanics.advance(1.0)
    return mechanics


def land1() -> list[Check]:
    """Check the tip of the beam in problem 1 against z = 4.17 mm, with four cells across the beam."""
    return [Check("tip z (mm)", beam_tip(4), 4.17, 0.03)]


def _apex_height(mechanics: Mechanics, place: str) -> float:
    return final_z(mechanics, [APEX[place]])[0]


def _apex_check(mechanics: Mechanics, place: str, reference: float, source: str, share: float) -> Check:
    """Check an apex position. `share` is relative to the reference displacement, and not to its z."""
    allowed = share * abs(reference - APEX[place][2])
    return Check(f"{place} apex z (mm), {source}", _apex_height(mechanics, place), reference, allowed)


def inflated(mesh: MeshData, **changes: Any) -> Mechanics:
    """Solve problem 2, and return the inflated ventricle."""
    mechanics = inflation(mesh, **changes)
    mechanics.advance(1.0)
    return mechanics


def land2(spacing: float = 1.2) -> list[Check]:
    """Check the apex in problem 2 against fenicsx-pulse and, at this `spacing` in mm, against solids4foam.

    fenicsx-pulse's values are not converged, so they are compared on the mesh that produced them.
    """
    same = inflated(unstructured_ventricle(PULSE_SPACING))
    fine = same if spacing == PULSE_SPACING else inflated(unstructured_ventricle(spacing))
    return [
        _apex_check(same, "endo", -26.52, "fenicsx-pulse on the same mesh", SHARE),
        _apex_check(same, "epi", -28.04, "fenicsx-pulse on the same mesh", SHARE),
        _apex_check(fine, "mid-wall", -27.32, "solids4foam's finest mesh", SHARE),
    ]


def land3(spacings: Sequence[float] = (1.2,)) -> list[Check]:
    """Check the apex in problem 3, on a mesh of each spacing in mm.

    The two reference values for the endocardium differ by 13% of its displacement, so the result must lie
    between them.
    """
    checks = []
    for spacing in spacings:
        mechanics = contraction(unstructured_ventricle(spacing))
        endo = _apex_height(mechanics, "endo")
        checks += [
            Check(f"endo apex z (mm), from -12.5 to -11.855; spacing {spacing}", endo, -12.1775, 0.3225),
            _apex_check(mechanics, "epi", -15.49, f"pulse; spacing {spacing}", SHARE),
        ]
    return checks


def land_meshes(spacings: Sequence[float] = TEN_SPACINGS) -> list[Check]:
    """Check that problems 2 and 3 solve with the default settings on a range of arbitrary meshes."""
    meshes = [unstructured_ventricle(spacing) for spacing in spacings]
    checks = []
    for problem, solve in ((2, inflated), (3, contraction)):
        for degree in (0, 1):
            heights = []
            for mesh in meshes:
                with suppress(SolverError):
                    mechanics = solve(mesh, degree=degree)
                    heights.append(_apex_height(mechanics, "endo"))
            found = f"{min(heights, default=np.nan):.2f} to {max(heights, default=np.nan):.2f}"
            name = f"problem {problem}, l = {degree}: meshes solved, with the endo apex at {found}"
            checks.append(Check(name, len(heights), len(meshes), 0))
    return checks
