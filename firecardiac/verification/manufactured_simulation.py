"""The production solver, set up with the sources and boundary data of the manufactured solution."""

from collections.abc import Callable, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.mechanics.boundary_conditions import Boundary, Dashpot, Pressure, Slip, Spring, Traction
from firecardiac.mechanics.model import MechanicsModel
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import AnalyticFibres, Directions
from firecardiac.mesh.fields import node_positions
from firecardiac.mesh.meshdata import MeshData
from firecardiac.meshing.shapes import box, mapped
from firecardiac.models.contraction.activation import ActiveStrain, ActiveStress
from firecardiac.models.contraction.propp import ShorteningLaw, TensionLaw
from firecardiac.models.materials.kelvin_voigt import KelvinVoigt
from firecardiac.simulation import Simulation
from firecardiac.verification.manufactured_solution import D2, SIDE, ExactSolution, Field, frame

SPRING = 20.0  # kPa/mm, on y0
DAMPING = 30.0  # kPa ms/mm, on y1
PRESSURE = 2.0  # kPa, on x1
# The rate per ms at which the ionic model relaxes v to the exact potential, so its steady state is unique.
RELAXATION = 0.1
# The fraction of the error in v that is added to the calcium signal, which makes the coupling two-way.
CALCIUM_PER_POTENTIAL = 0.2


class _CachedField:
    """A field that is always evaluated at the same points, and so is computed only once for each time."""

    def __init__(self, field: Field, steady: bool) -> None:
        self._field = field
        self._steady = steady
        self._time: float | None = None

    def __call__(self, t: float, points: np.ndarray) -> np.ndarray:
        t = 0.0 if self._steady else t
        if t != self._time:
            self._values = self._field(t, points)
            self._time = t
        return self._values


class ManufacturedIonicModel:
    """An ionic model whose current and calcium signal are the sources of the manufactured solution.

    Set `points` to the positions of the nodes before use.
    """

    gate_names: Sequence[str] = ("time", "calcium")
    initial_potential = 0.0
    initial_gates = np.zeros(2)
    points: np.ndarray

    def __init__(self, exact: ExactSolution) -> None:
        self._potential = exact.potential
        self._current = _CachedField(exact.current, exact.rise is None)
        self._calcium = _CachedField(exact.calcium, exact.rise is None)

    def react(self, v: np.ndarray, gates: np.ndarray, dt: float, current_scale: float = 1.0) -> None:
        """Take a forward Euler step of `dt` ms, in place. `gates` holds the time and calcium, (2, nodes)."""
        t = gates[0].max(initial=0)
        excess = v - self._potential(t, self.points)
        v += dt * current_scale * (self._current(t, self.points) - RELAXATION * excess)
        gates[0] += dt
        gates[1] = self._calcium(t + dt, self.points) + CALCIUM_PER_POTENTIAL * excess

    def calcium(self, gates: np.ndarray) -> np.ndarray:
        """Return the calcium signal r3 that gives the exact activation, plus a fraction of the error in v."""
        return gates[1]


def uneven_box(dimension: int, cells_across: int) -> MeshData:
    """Return a smoothly distorted mesh of the square or cube of side SIDE.

    The distortion rules out superconvergence from the symmetry of a uniform mesh.
    """

    def move(points: np.ndarray) -> np.ndarray:
        angles = np.pi * points / SIDE
        return points + 0.06 * SIDE * np.sin(angles) * np.cos(np.roll(angles, 1, axis=1))

    return mapped(box([SIDE] * dimension, SIDE / cells_across), move)


def _components(field: Field, dimension: int) -> list[Field]:
    """Split a vector field into a scalar field for each axis, which is how loads are given."""

    def component(axis: int, t: float, points: np.ndarray) -> np.ndarray:
        return field(t, points)[:, axis]

    return [partial(component, axis) for axis in range(dimension)]


def _boundaries(exact: ExactSolution, dimension: int) -> list[Boundary]:
    """Return a condition of each kind, and on every face the rest of the exact solution's traction."""
    piola = _CachedField(exact.piola, exact.rise is None)

    def remainder(face: str, t: float, X: np.ndarray) -> np.ndarray:
        axis = "xyz".index(face[0])
        outwards = 1 if face[1] == "1" else -1
        normal = outwards * np.eye(dimension)[axis]
        traction = piola(t, X) @ normal
        if face == "x1":
            return traction + PRESSURE * exact.amplitude(t) * exact.cofactor(t, X) @ normal
        if face == "y0":
            return traction + SPRING * np.einsum("pij,pj->pi", exact.cofactor(t, X), exact.displacement(t, X))
        if face == "y1":
            return traction + DAMPING * exact.velocity(t, X)
        return traction

    boundaries: list[Boundary] = [
        Slip("x0"),
        Pressure("x1", lambda t, points: PRESSURE * exact.amplitude(t)),
        Spring("y0", SPRING),
        Dashpot("y1", DAMPING),
    ]
    for face in ("x0", "x1", "y0", "y1", "z0", "z1")[: 2 * dimension]:
        traction = _CachedField(partial(remainder, face), exact.rise is None)
        boundaries.append(Traction(face, _components(traction, dimension)))
    return boundaries


def _directions(points: np.ndarray) -> Directions:
    fibre, sheet, *_ = frame(points)
    return fibre, sheet


def manufactured_simulation(
    exact: ExactSolution, mesh: MeshData | Domain, degree: int, dt: float, wave_dt: float, divisions: int = 2
) -> Simulation:
    """Build the coupled simulation whose solution is `exact`, starting from rest at t = 0.

    The materials, laws, stabilisation, solvers and tolerances are all the defaults.

    Args:
        exact: The manufactured solution.
        mesh: A mesh of the square or cube of side SIDE.
        degree: The paper's l: 0 for P1 displacement, or 1 for P2 displacement.
        dt: The time step of the mechanics, in ms.
        wave_dt: The time step of the electrophysiology, in ms.
        divisions: The number of parts into which the electrophysiology mesh divides each edge.
    """
    domain = Domain.of(mesh)
    fibres = AnalyticFibres(_directions)
    by_stress = exact.activation == "stress"
    body_force = _CachedField(exact.body_force, exact.rise is None)
    model = MechanicsModel(
        activation=ActiveStress() if by_stress else ActiveStrain(),
        viscosity=KelvinVoigt(),
        boundaries=_boundaries(exact, domain.dimension),
        body_force=_components(body_force, domain.dimension),
        degree=degree,
    )
    cells = ManufacturedIonicModel(exact)
    tissue = Monodomain(
        domain,
        fibres=fibres,
        conductivity=Conductivity(D2=D2),
        cells=cells,
        dt=wave_dt,
        divisions=divisions,
    )
    cells.points = tissue.grid.points
    return Simulation(
        domain,
        fibres,
        dt,
        electrophysiology=tissue,
        mechanics=Mechanics(domain, model, fibres=fibres),
        law=TensionLaw() if by_stress else ShorteningLaw(),
    )


def _relative_error(computed: fd.Function, exact: Callable[[np.ndarray], np.ndarray], norm: str) -> float:
    mesh = computed.function_space().mesh()
    shape = computed.ufl_shape
    # Cubic, so that interpolating the exact field adds no error of the orders that are measured.
    space = fd.TensorFunctionSpace(mesh, "CG", 3, shape=shape) if shape else fd.FunctionSpace(mesh, "CG", 3)
    reference = fd.Function(space)
    reference.dat.data_wo_with_halos[...] = exact(node_positions(space))
    return fd.norm(computed - reference, norm) / fd.norm(reference, norm)


def errors(simulation: Simulation, exact: ExactSolution, gradients: bool) -> dict[str, float]:
    """Return each field's relative error in L², or in H¹ for u and Ta if `gradients` is set.

    The error in v is computed from its nodal values.
    """
    mechanics = simulation.mechanics
    tissue = simulation.electrophysiology
    assert mechanics and tissue
    t = simulation.time
    smooth = "H1" if gradients else "L2"
    potential = exact.potential(t, tissue.grid.points)
    squares = np.array([(tissue.v - potential) ** 2, potential**2]) @ tissue.grid.mass
    squared_error, whole = simulation.domain.comm.allreduce(squares)
    by_stress = exact.activation == "stress"
    activation_name = "Ta" if by_stress else "ξ"
    activation_norm = smooth if by_stress else "L2"
    return {
        "Π": _relative_error(mechanics.stress, partial(exact.stress, t), "L2"),
        "u": _relative_error(mechanics.displacement, partial(exact.displacement, t), smooth),
        "p": _relative_error(mechanics.pressure, partial(exact.pressure, t), "L2"),
        "v": float(np.sqrt(squared_error / whole)),
        activation_name: _relative_error(
            mechanics.level.coefficient, partial(exact.level, t), activation_norm
        ),
    }


def _unknowns(simulation: Simulation) -> dict[str, np.ndarray]:
    mechanics = simulation.mechanics
    assert mechanics and simulation.electrophysiology
    activation_name = "Ta" if isinstance(simulation.law, TensionLaw) else "ξ"
    return {
        "Π": mechanics.stress.dat.data_ro,
        "u": mechanics.displacement.dat.data_ro,
        "p": mechanics.pressure.dat.data_ro,
        "v": simulation.electrophysiology.v,
        activation_name: mechanics.level.coefficient.dat.data_ro,
    }


def differences(first: Simulation, second: Simulation) -> dict[str, float]:
    """Return each field's relative Euclidean difference between two simulations on one Domain."""
    found = {}
    for (name, one), other in zip(_unknowns(first).items(), _unknowns(second).values()):
        squares = np.array([np.sum((one - other) ** 2), np.sum(other**2)])
        apart, whole = first.domain.comm.allreduce(squares)
        found[name] = float(np.sqrt(apart / whole))
    return found
