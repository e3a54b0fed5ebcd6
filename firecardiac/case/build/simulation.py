"""Build a whole simulation from a case, with the cheapest checks first."""

import math
from collections.abc import Callable
from dataclasses import replace

from firecardiac.anatomy.boundaries import WARNING_PREFIX
from firecardiac.anatomy.landmarks import locate
from firecardiac.case.build.body_axes import placement_warnings
from firecardiac.case.build.calcium import build_calcium
from firecardiac.case.build.electrophysiology import build_ecg, build_electrophysiology
from firecardiac.case.build.extracellular import build_leads
from firecardiac.case.build.fibres import build_fibres
from firecardiac.case.build.laws import build_law
from firecardiac.case.build.mechanics import (
    build_mechanics,
    build_model,
    build_strain_measures,
    build_unloaded,
    check_orientation,
    mechanics_preset,
)
from firecardiac.case.build.mesh_distribution import case_mesh, check_size, refined_as_asked
from firecardiac.case.build.parameters import CaseParameters
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.curves import curve
from firecardiac.case.warnings import heart_warnings, ineffective_key_warnings
from firecardiac.core.distributed_arrays import Sliceable
from firecardiac.core.parallel import Comm
from firecardiac.errors import InputError, located, suggestion
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.step_size import StepSizeControl
from firecardiac.mechanics.unloading import RESTRAINED, CarriedFibres
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres, RuleFibres
from firecardiac.mesh.io.carp import bath_note
from firecardiac.mesh.io.connectivity import connection_warnings
from firecardiac.mesh.meshdata import MeshData
from firecardiac.mesh.refinement import InheritedFibres
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.simulation import Simulation


def _step_length(case: Case) -> float:
    """Return the mechanics step in ms, or else the largest multiple of the other step that fits in 1 ms."""
    if case.mechanics:
        return case.mechanics.dt
    assert case.electrophysiology
    dt = case.electrophysiology.dt
    return dt * max(1, math.floor(min(1.0, case.output.every or 1.0) / dt + 1e-9))


def _step_control(case: Case, mechanics: Mechanics | None) -> StepSizeControl | None:
    if not (mechanics and case.mechanics and case.mechanics.adaptive):
        return None
    laws = [circuit.law for circuit in mechanics.circulation.circuits]
    periods = [law.period for law in laws if isinstance(law, ClosedLoop)]
    return StepSizeControl(
        mechanics, case.mechanics.dt, [case.output.every, case.output.checkpoint_every, *periods]
    )


def build_simulation(
    case: Case,
    comm: Comm,
    mesh: MeshData | None = None,
    fibres: Fibres | None = None,
    unloaded: Sliceable | None = None,
    divided: bool = False,
    overlap: int = 0,
    prepare: Callable[[Simulation], None] | None = None,
) -> Simulation:
    """Build the simulation that a case describes. Every rank must call it.

    Args:
        case: The validated case.
        comm: The MPI communicator.
        mesh: A mesh to use in place of the case's, before mesh.refine. If `divided`, it may be a local mesh.
        fibres: Fibres to use in place of the case's.
        unloaded: The stress-free vertex positions in mm, if they are known already.
        divided: Whether each rank gets its own local mesh in place of the whole mesh.
        overlap: The minimum overlap, as for `Domain`. The case's solver may need more.
        prepare: A function to call with the new simulation, which may add outputs.

    Raises:
        InputError: If the case does not suit its mesh, or would not fit in memory.
    """
    if case.mechanics:
        overlap = max(overlap, mechanics_preset(case).vertex_overlap())
    # A local mesh has only one layer of halo cells.
    divided = divided and (overlap < 2 or mesh is not None)
    data = mesh or case_mesh(case, comm, divided)
    check_size(case, comm, data.cell_count, data.dimension)
    data = refined_as_asked(case, data, comm, divided)
    if fibres and case.mesh.refine:
        fibres = InheritedFibres(fibres, 2 ** (data.dimension * case.mesh.refine))
    for index, probe in enumerate(case.probe):
        with located(f"probe.{index}.point ('{probe.name}')"):
            try:
                locate(data, probe.point)
            except InputError as error:
                raise InputError(f"{error}{bath_note(data)}") from None
    with located("output.cavities"):
        for surface in (case.output.cavities or {}).values():
            data.tags(surface)
    model = build_model(case, data) if case.mechanics else None

    domain = Domain(data, comm, overlap=overlap)
    warnings = list(data.findings["connections"]) if data.findings else connection_warnings(data)
    warnings += [f"mesh: {note}." for note in data.notes if note.startswith(WARNING_PREFIX)]
    warnings.extend(placement_warnings(case, data))
    notes: list[str] = []
    fibres = fibres or build_fibres(case, domain, warnings)
    warnings += ineffective_key_warnings(case, data.dimension, isinstance(fibres, RuleFibres))
    warnings.extend(heart_warnings(case))
    calcium = build_calcium(case, data, warnings)
    if model and case.mechanics and case.mechanics.unloading:
        if unloaded is None:
            shape = build_unloaded(case, model, domain, fibres)
            if RESTRAINED in shape.notes[-1]:
                warnings.append(f"mechanics.unloading: {RESTRAINED}. They will bend more than they should.")
        else:
            shape = data.with_points(domain.vertex_routes.read(unloaded))
            shape = replace(shape, notes=(*data.notes, "unloaded"))
        domain = Domain(shape, comm, given=data, overlap=overlap)
        fibres = CarriedFibres(fibres, data, shape)
    tissue = None
    if case.electrophysiology:
        tissue = build_electrophysiology(case, domain, fibres, warnings, notes, calcium)
    prescribed = case.mechanics.active.prescribed if case.mechanics else None
    ecg = build_ecg(case, tissue)
    leads = build_leads(case, tissue, warnings)
    mechanics = build_mechanics(case, model, domain, fibres) if model else None
    if mechanics:
        check_orientation(mechanics, warnings)
    simulation = Simulation(
        domain,
        fibres,
        _step_length(case),
        electrophysiology=tissue,
        ecg=ecg,
        mechanics=mechanics,
        law=build_law(case, data),
        prescribed=None if prescribed is None else curve(prescribed),
        tolerance=case.coupling.tolerance,
        max_iterations=case.coupling.max_iterations,
        warnings=warnings,
        notes=notes,
        step_length=_step_control(case, mechanics),
        calcium=calcium,
        gauges=build_strain_measures(case, mechanics),
        leads=leads,
    )
    simulation.parameters = CaseParameters(case, simulation)
    if prepare:
        prepare(simulation)
    _check_fields(case, simulation)
    return simulation


def _check_fields(case: Case, simulation: Simulation) -> None:
    known = [variable.name for variable in simulation.variables() if variable.is_a_field]
    for name in case.output.fields or ():
        if name not in known:
            raise InputError(
                f"output.fields: this run has no changing field '{name}'. {suggestion(name, known)}"
            )
