"""The exported heart as a DynamicProblem of fenicsx-pulse, with the few terms that it lacks added.

Every number stays in mm, ms and kPa, which are consistent units, so pulse is told to convert none.
"""

from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import pulse
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree

from firecardiac.models.circulation.closed_loop import VENTRICLES
from firecardiac.models.circulation.valves import Valves

# As in our own forms.
CELL_DEGREE = 2
FACET_DEGREE = 4
# pulse scales a cavity's equation to mL. Only in this unit is that by 1, which keeps the tangent symmetric.
MESH_UNIT = "cm"


def unconverted(value: Any) -> Any:
    return pulse.Variable(value, "dimensionless")


def matching(known: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """Return the row of `known` at which each of the `sought` points lies."""
    distances, rows = KDTree(known).query(sought)
    assert distances.max() < 1e-8
    return rows


def _field(mesh: Any, element: Any, points: np.ndarray, values: np.ndarray) -> Any:
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.x.array[:] = values[matching(points, function.function_space.tabulate_dof_coordinates())].ravel()
    return function


@dataclass
class Myocardium:
    """Holzapfel and Ogden's law with an isochoric I1 alone. pulse's would make I4 isochoric too."""

    matrix: Any
    fibres: Any

    def S(self, C: Any, dev: bool) -> Any:
        return self.matrix.S(C, dev=True) + self.fibres.S(C, dev=False)


@dataclass
class ActiveStress(pulse.StabilizedActiveStress):
    """Active stress with a fraction of the tension along the sheet normal."""

    n0: Any = None
    kappa_nn: float = 0.0

    def S(self, C: Any) -> Any:
        tension = self.Ta + self.Ka * self.dlmbda(C)
        stretch = ufl.sqrt(ufl.inner(C * self.n0, self.n0))
        return super().S(C) + self.kappa_nn * tension / stretch * ufl.outer(self.n0, self.n0)


@dataclass
class Spring(pulse.RobinBC):
    """A Robin condition on a given projection of the displacement, in place of that on the facet's normal."""

    projector: Any = None

    def projection(self, N: Any, F: Any) -> tuple[Any, float]:
        return self.projector, 1.0


class Lid:
    """A valve cap: the plane of a cavity's opening. `edges`, of shape (edges, 2, 3), are its rim's."""

    def __init__(self, mesh: Any, edges: np.ndarray) -> None:
        self.edges = edges
        self.normal = dolfinx.fem.Constant(mesh, np.zeros(3))
        self.centre = dolfinx.fem.Constant(mesh, np.zeros(3))
        self.follow(np.zeros_like(edges))

    def follow(self, displacement: np.ndarray) -> None:
        ends = self.edges + displacement
        middle = ends.mean(axis=(0, 1))
        areas = np.cross(ends[:, 0] - middle, ends[:, 1] - middle)
        normal = areas.sum(axis=0)
        self.normal.value[:] = normal / np.linalg.norm(normal)
        self.centre.value[:] = np.average((ends.sum(axis=1) + middle) / 3, axis=0, weights=areas @ normal)


@dataclass(kw_only=True)
class Geometry(pulse.HeartGeometry):
    """pulse's volume of an open cavity, but closed by a valve cap that moves with the rim.

    With the cap fixed where it is unloaded, the pressure exerts a torque that tips a heart on soft springs by
    30° in systole.
    """

    lids: dict[str, Lid]

    def volume_form(self, u: Any = None, marker: str = "") -> Any:
        lid = self.lids[marker]
        arm = self.X - lid.centre
        area = self.facet_normal
        if u is not None:
            arm += u
            area = ufl.cofac(ufl.Identity(3) + ufl.grad(u)) * area
        return -ufl.dot(arm - ufl.dot(arm, lid.normal) * lid.normal, area) / 2


class Ventricle:
    """The volume that a step's flow through the valves leaves, as a function of the cavity's pressure."""

    def __init__(self, mesh: Any) -> None:
        self._constants = dolfinx.fem.Constant(mesh, np.ones(2 + len(Valves._fields)))

    def begin(self, volume: float, dt: float, valves: Valves) -> None:
        self._constants.value[:] = [volume, dt, *valves]
        self._valves = valves

    def open_valves(self, pressure: float) -> tuple[bool, bool]:
        return pressure < self._valves.upstream, pressure > self._valves.downstream

    def volume(self, pressure: Any) -> Any:
        before, dt, upstream, downstream, inlet, outlet, leak = self._constants
        inflow = (upstream - pressure) / ufl.conditional(pressure < upstream, inlet, leak)
        outflow = (pressure - downstream) / ufl.conditional(pressure > downstream, outlet, leak)
        return before + dt * (inflow - outflow)


class Heart(pulse.DynamicProblem):
    """Backward Euler, with the valves solved together with the wall.

    pulse's `circulation` would make each of the loop's states a block that is assembled over the whole mesh.
    """

    def _new_real_space(self) -> Any:
        # pulse would ask scifem, which is absent.
        mesh = self.geometry.mesh
        return dolfinx.fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell()))

    def _init_cavity_pressure_spaces(self) -> None:
        super()._init_cavity_pressure_spaces()
        self.ventricles = [Ventricle(self.geometry.mesh) for _ in VENTRICLES]
        self.cavities = [
            pulse.problem.Cavity(name, ventricle.volume(pressure))
            for name, ventricle, pressure in zip(VENTRICLES, self.ventricles, self.cavity_pressures)
        ]

    def _init_u_space(self) -> None:
        super()._init_u_space()
        nodes = self.u_space.tabulate_dof_coordinates()
        self._rim_nodes = {name: matching(nodes, lid.edges) for name, lid in self.geometry.lids.items()}

    def update_fields(self) -> None:
        super().update_fields()
        for name, lid in self.geometry.lids.items():
            lid.follow(self.u.x.array.reshape(-1, 3)[self._rim_nodes[name]])

    def pressures(self) -> list[float]:
        return [float(pressure.x.array[0]) for pressure in self.cavity_pressures]

    def open_valves(self) -> list[tuple[bool, bool]]:
        return [own.open_valves(pressure) for own, pressure in zip(self.ventricles, self.pressures())]

    def a(self, u: Any, u_old: Any, v_old: Any, a_old: Any, dt: Any = None) -> Any:
        dt = self._dt_float()
        return ((u - u_old) / dt - v_old) / dt

    def v(self, a: Any, v_old: Any, a_old: Any, dt: Any = None) -> Any:
        return v_old + self._dt_float() * a


def _geometry(heart: dict[str, Any]) -> Any:
    coordinates = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, heart["cells"].astype(np.int64), coordinates, heart["points"]
    )
    mesh.topology.create_connectivity(2, 3)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    middles = dolfinx.mesh.compute_midpoints(mesh, 2, facets)
    tags = heart["facet_tags"][matching(heart["points"][heart["facets"]].mean(axis=1), middles)]
    geometry = Geometry(
        mesh=mesh,
        lids={name: Lid(mesh, edges) for name, edges in heart["rims"].items()},
        facet_tags=dolfinx.mesh.meshtags(mesh, 2, facets, tags.astype(np.int32)),
        markers={name: (tag, 2) for name, tag in heart["tags"].items()},
        metadata={"quadrature_degree": CELL_DEGREE},
    )
    geometry.ds = geometry.ds(metadata={"quadrature_degree": FACET_DEGREE})
    return geometry


def _model(heart: dict[str, Any], mesh: Any) -> Any:
    vectors = basix.ufl.quadrature_element(mesh.basix_cell(), (3,), degree=CELL_DEGREE)
    scalars = dolfinx.fem.functionspace(
        mesh, basix.ufl.quadrature_element(mesh.basix_cell(), degree=CELL_DEGREE)
    )
    fibre = _field(mesh, vectors, heart["sites"], heart["fibres"])
    moduli = {name: unconverted(value) for name, value in heart["material"].items()}
    return pulse.CardiacModel(
        material=Myocardium(
            matrix=pulse.HolzapfelOgden(a=moduli["a"], b=moduli["b"]),
            fibres=pulse.HolzapfelOgden(f0=fibre, a_f=moduli["af"], b_f=moduli["bf"]),
        ),
        active=ActiveStress(
            f0=fibre,
            activation=unconverted(dolfinx.fem.Function(scalars)),
            active_stiffness=unconverted(dolfinx.fem.Function(scalars)),
            lmbda_prev=dolfinx.fem.Function(scalars),
            n0=_field(mesh, vectors, heart["sites"], heart["normals"]),
            kappa_nn=heart["kappa_nn"],
        ),
        compressibility=pulse.Incompressible(),
        viscoelasticity=pulse.viscoelasticity.Viscous(unconverted(heart["viscosity"])),
    )


def _springs(heart: dict[str, Any], mesh: Any) -> list[Spring]:
    # pulse multiplies a stiffness by this.
    factor = pulse.units.mesh_factor(MESH_UNIT)
    stiffness = _field(mesh, ("Lagrange", 2), heart["nodes"], heart["pericardial_stiffness"] / factor)
    normal = _field(mesh, ("Lagrange", 1, (3,)), heart["points"], heart["epicardial_normals"])
    along_normal = ufl.outer(normal, normal) / ufl.dot(normal, normal)
    return [
        Spring(unconverted(stiffness), heart["tags"]["epi"], projector=along_normal),
        Spring(
            unconverted(heart["base_stiffness"] / factor), heart["tags"]["base"], projector=ufl.Identity(3)
        ),
    ]


def posed(heart: dict[str, Any], options: dict[str, Any]) -> Heart:
    """Build the problem. `options` are PETSc's, and override pulse's own."""
    geometry = _geometry(heart)
    return Heart(
        model=_model(heart, geometry.mesh),
        geometry=geometry,
        bcs=pulse.BoundaryConditions(robin=_springs(heart, geometry.mesh)),
        # Heart sets their volumes, once it has their pressures.
        cavities=[pulse.problem.Cavity(name, 0.0) for name in VENTRICLES],
        parameters={
            "mesh_unit": MESH_UNIT,
            "dt": unconverted(heart["dt"]),
            "rho": unconverted(heart["density"]),
            "alpha_m": 0.0,
            "alpha_f": 0.0,
            "petsc_options": Heart.default_parameters()["petsc_options"] | options,
        },
    )
