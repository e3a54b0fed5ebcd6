"""Verification of the ECG lead fields, against a dipole in a sphere and against a direct torso solve."""

import firedrake as fd
import numpy as np

from firecardiac.anatomy.landmarks import locate
from firecardiac.core.installation import import_gmsh
from firecardiac.core.parallel import on_root, world
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.ecg.leads import lead_matrix
from firecardiac.electrophysiology.ecg.twelve_leads import TwelveLeads
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.volume_conductor import VolumeConductor
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import UniformFibres
from firecardiac.mesh.fields import PointValues
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.simplices import unit
from firecardiac.meshing import shapes
from firecardiac.meshing.bath import cell_subset
from firecardiac.meshing.gmsh_session import TETRAHEDRON, elements, session
from firecardiac.meshing.torso import ELECTRODES
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.verification.checks import Check

gmsh = import_gmsh()

# The radius of the sphere, in mm.
_RADIUS = 100.0
# The conductivity of the torso, in S/m.
_TORSO = 0.22
_DIRECTIONS = unit(np.array(list(ELECTRODES.values()), dtype=float))


def _sphere(spacing: float) -> MeshData:
    with session(spacing, "Gmsh cannot mesh a sphere", "Check its installation."):
        gmsh.model.occ.addSphere(0, 0, 0, _RADIUS)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        points, cells, _ = elements(TETRAHEDRON)
    return MeshData.untagged(points, cells)


def _relative_error(leads: TwelveLeads, potentials: np.ndarray) -> float:
    """Return the maximum error over the leads, relative to the largest lead."""
    expected = lead_matrix(list(ELECTRODES)) @ potentials
    return float(np.abs(list(leads().values()) - expected).max() / np.abs(expected).max())


def _in_a_sphere(moment: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the potential at the electrodes on a conducting sphere, for a dipole p at r0.

    φ = p · [2 d / |d|³ + (r / R + d / |d|) / (R |d| + r · d)] / (4π σ),   with d = r − r0
    """
    r = _RADIUS * _DIRECTIONS
    d = r - centre
    length = np.linalg.norm(d, axis=1, keepdims=True)
    image = (r / _RADIUS + d / length) / (_RADIUS * length + (r * d).sum(axis=1, keepdims=True))
    return (2 * d / length**3 + image) @ moment / (4 * np.pi * _TORSO)


def dipole_errors(spacing: float = 6.0) -> dict[str, float]:
    """Return the relative errors of the leads for a central and an eccentric dipole in a sphere.

    The source is a 10 mm cube with a uniform ∇V, which is the dipole p = −σ_i ∇V × volume. The cube has the
    same bulk conductivity as the sphere.
    """
    sphere = VolumeConductor(on_root(world(), lambda: _sphere(spacing)), _TORSO)
    electrodes = dict(zip(ELECTRODES, _RADIUS * _DIRECTIONS))
    cube = shapes.box([10] * 3, 2)
    gradient = np.array([0.05, -0.08, 0.03])
    moment = -_TORSO / 2 * SPAN_MV * gradient * cube.volume
    errors = {}
    for name, centre in (("central", np.zeros(3)), ("40 mm off centre", np.array([24.0, -32.0, 0.0]))):
        mesh = cube.with_points(cube.points - 5 + centre)
        tissue = Monodomain(mesh, conductivity=Conductivity(_TORSO / 4, 0, 0, 0))
        tissue.v[:] = (tissue.grid.points - centre) @ gradient
        leads = TwelveLeads(tissue, electrodes, sphere, capacitance=1000)
        errors[name] = _relative_error(leads, _in_a_sphere(moment, centre))
    return errors


def direct_solve_error(spacing: float = 5.0) -> float:
    """Return the relative error of the leads against a direct solve of the forward problem.

    The heart is an anisotropic block with a curved wavefront, in a torso with a lung. For the reference,
    Firedrake solves this with P2 elements:

        −div((σ_i + σ_e) ∇φ) = div(σ_i ∇V)
    """
    torso = shapes.box([160, 120, 160], spacing)
    is_heart = (np.abs(torso.centroids - [80, 60, 80]) < 20).all(axis=1)
    passive = np.where(torso.centroids[:, 0] < 40, 0.04, _TORSO)
    fibre = np.array([2, 1, 2]) / 3
    inside, outside = ((0.3, 0.03), (0.3, 0.12))
    places = [80, 60, 80] + _DIRECTIONS / np.abs(_DIRECTIONS / [80, 60, 80]).max(axis=1, keepdims=True)

    def potential(points: np.ndarray) -> np.ndarray:
        return 0.6 - 0.6 * np.tanh((np.linalg.norm(points - [65, 50, 70], axis=1) - 25) / 8)

    along, across = (a * b / (a + b) for a, b in zip(inside, outside))
    conductivity = Conductivity(across, 0, 0, along / across - 1)
    tissue = Monodomain(
        cell_subset(torso, is_heart), conductivity=conductivity, fibres=UniformFibres(fibre.tolist())
    )
    tissue.v[:] = potential(tissue.grid.points)
    ratios = (outside[0] / inside[0], outside[1] / inside[1])
    leads = TwelveLeads(tissue, dict(zip(ELECTRODES, places)), VolumeConductor(torso, passive), ratios, 1000)

    domain = Domain(torso)
    in_heart = domain.cell_function(is_heart.astype(float))
    sigma_i, sigma_e = (
        in_heart * fd.as_matrix((t * np.eye(3) + (l - t) * np.outer(fibre, fibre)).tolist())
        for l, t in (inside, outside)
    )
    sigma = sigma_i + sigma_e + domain.cell_function(passive * ~is_heart) * fd.Identity(3)
    V = fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1))
    V.dat.data[:] = SPAN_MV * potential(domain.mesh.coordinates.dat.data_ro)
    space = fd.FunctionSpace(domain.mesh, "CG", 2)
    phi = fd.Function(space)
    test = fd.grad(fd.TestFunction(space))
    stiffness = fd.dot(sigma * fd.grad(fd.TrialFunction(space)), test) * fd.dx
    source = -fd.dot(sigma_i * fd.grad(V), test) * fd.dx
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "mg_coarse_pc_type": "svd"}
    constants = fd.VectorSpaceBasis(constant=True, comm=domain.comm)
    fd.solve(stiffness == source, phi, nullspace=constants, solver_parameters=options)
    return _relative_error(leads, PointValues(domain, [locate(torso, place) for place in places]).of(phi))


def leads() -> list[Check]:
    """Check the leads against the dipoles to 2%, and against the direct solve to 1%."""
    checks = [
        Check(f"dipole in a sphere, {name}: error", error, 0, 0.02) for name, error in dipole_errors().items()
    ]
    return [*checks, Check("against a direct torso solve: error", direct_solve_error(), 0, 0.01)]
