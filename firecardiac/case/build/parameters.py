"""The parameters of a built simulation: their values for a case, and changes to them during a run."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from firecardiac.case.build.boundary_conditions import SUPPORT_DEFAULTS, build_boundary
from firecardiac.case.build.calcium import build_calcium
from firecardiac.case.build.ionic_models import build_ionic_models
from firecardiac.case.build.laws import build_activation, build_law
from firecardiac.case.build.mechanics import build_density
from firecardiac.case.build.regions import FineRegional, Regional
from firecardiac.case.loading import dotted, load_case, plain, value_at
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.section import Toml
from firecardiac.core.state import SHARED, Variable
from firecardiac.errors import InputError, RebuildNeeded, located
from firecardiac.mechanics.boundary_conditions import Dashpot, Pressure, Spring, Traction
from firecardiac.mechanics.problem import Mechanics
from firecardiac.mechanics.tension_diffusion import DiffusingTension
from firecardiac.mesh.domain import local_nodes
from firecardiac.mesh.fields import node_positions
from firecardiac.models.declaration import Values, named_constants
from firecardiac.simulation import Simulation

_IN_A_REGION = r"(?:region\.\d+\.)?"
# The group of parameters that each kind of dotted key sets.
_GROUPS = {
    "material": rf"{_IN_A_REGION}mechanics\.material\.(?!model$).+",
    "viscosity": rf"{_IN_A_REGION}mechanics\.viscosity\.(?!model$).+",
    "active": rf"{_IN_A_REGION}mechanics\.active\.(?!model$|prescribed).+",
    "density": rf"{_IN_A_REGION}mechanics\.density(\..+)?|mechanics\.bulk_modulus",
    "supports": r"mechanics\.boundary\.\d+\.(stiffness|damping|reach)(\..+)?",
    "loads": r"mechanics\.boundary\.\d+\.value(\..+)?",
    "circulation": r"circulation\.\d+\.(?!(on|model|lids|lid_width|in_3d|period|settling_beats)\b).+",
    "calcium": r"calcium\.(?!period$).+",
    "ionic": rf"{_IN_A_REGION}electrophysiology\.(cell|scale)\..+",
    "diffusivity": rf"{_IN_A_REGION}electrophysiology\.(D0|D1|D2|fibre_gain)",
}


def group_of(key: str) -> str | None:
    """Return the group of parameters that a dotted case key sets, or None if it sets none."""
    return next((group for group, pattern in _GROUPS.items() if re.fullmatch(pattern, dotted(key))), None)


def value_or_default(case: Case, key: str) -> Toml:
    """Return the value of a dotted key, including the default of a support's constant."""
    values = case.to_dict()
    for boundary in values.get("mechanics", {}).get("boundary", ()):
        boundary.update(SUPPORT_DEFAULTS.get(boundary["type"], {}) | boundary)
    return case.parameter_fields().get(dotted(key)) or value_at(values, key)


def model_parameters(case: Case, simulation: Simulation, group: str) -> dict[str, Values]:
    """Return the values that a case gives to one group of the mechanical model's parameters.

    The names are those of `Equations.parameters`, with "contraction.NAME", "circulation.INDEX.NAME",
    "activation_time" and "calcium". An array has a value for each cell of `domain.given`. The exceptions are
    a support's, for each owned node, the activation times, for each vertex, and the calcium, for each time.
    """
    mesh = simulation.domain.given
    if group == "circulation":
        laws = [section.law() for section in case.circulation]
        named = [named_constants(f"circulation.{index}", law) for index, law in enumerate(laws)]
        return {name: value for own in named for name, value in own.items()}
    if group == "calcium":
        calcium = build_calcium(case, mesh, [])
        return {"activation_time": calcium.activation_times, "calcium": calcium.values} if calcium else {}
    if group == "supports":
        return _supports(case, simulation)
    assert case.mechanics
    regional = Regional(case, mesh, "mechanics")
    if group == "density":
        bulk = {"bulk_modulus": case.mechanics.bulk_modulus} if case.mechanics.bulk_modulus else {}
        return {"density": build_density(regional), **bulk}
    if group == "active":
        activation = named_constants("activation", build_activation(case, regional))
        return activation | named_constants("contraction", build_law(case, mesh))
    return named_constants(group, regional.law_from(group, type(getattr(case.mechanics, group).law())))


def _supports(case: Case, simulation: Simulation) -> dict[str, Values]:
    assert case.mechanics and simulation.mechanics
    space = simulation.mechanics.equations.nodal_space
    points = node_positions(space)[: len(fd.Function(space).dat.data_ro)]
    values = {}
    for index, section in enumerate(case.mechanics.boundary):
        boundary = build_boundary(section, simulation.domain.given.skin, f"mechanics.boundary.{index}")
        if isinstance(boundary, Spring | Dashpot):
            value = boundary.stiffness if isinstance(boundary, Spring) else boundary.damping
            values[f"boundary.{index}"] = np.array(value(0.0, points)) if callable(value) else value
    return values


def form_coefficients(simulation: Simulation) -> dict[str, fd.Constant | fd.Function]:
    """Return the coefficient of each parameter that is in a weak form, by name."""
    assert simulation.mechanics
    coefficients = simulation.mechanics.equations.parameters()
    if isinstance(simulation.contraction, DiffusingTension):
        coefficients |= named_constants("contraction", simulation.contraction.law)
    return coefficients


def absent_term(name: str, simulation: Simulation) -> bool:
    """Return whether a parameter belongs to a term that was left out of the equations because it was zero."""
    assert simulation.mechanics
    equations = simulation.mechanics.equations
    if name == "activation.kappa_sn":
        has_shear = equations.domain.dimension == 3 and not getattr(
            equations.activation, "second_piola", True
        )
        return has_shear and equations.oriented_fibres is None
    if name == "density":
        return not equations.has_inertia
    return name.startswith("viscosity.") and equations.viscosity is None


class CaseParameters:
    """The parameters of a simulation that was built from a case, by their dotted case keys.

    A parameter may be read at any time, and set between steps:

        simulation.parameters["mechanics.active.Tref"] = 40

    A value is anything that the case takes, or an array with a number for each cell. The keys that can be set
    are the constants of the material, viscous, contraction and circulation laws, the density, the supports
    and loads, and [calcium]. So are `cell`, `scale` and the diffusivities of a monodomain model without
    `correct_speed`. Under MPI, set them on every rank. Checkpoints keep the changes.

    Attributes:
        case: The case with the changes so far.
    """

    def __init__(self, case: Case, simulation: Simulation) -> None:
        self.case = case
        self._simulation = simulation
        self._changes: dict[str, Toml] = {}

    def __getitem__(self, key: str) -> Toml:
        return value_or_default(self.case, key)

    def __setitem__(self, key: str, value: Toml) -> None:
        self.update({key: value})

    def update(self, changes: Mapping[str, Toml]) -> None:
        """Set several parameters at once. If any is refused, none is changed.

        Raises:
            InputError: If a value is invalid, or the change needs the simulation to be built again.
        """
        values = {dotted(key): _as_in_a_case(key, value) for key, value in changes.items()}
        case = load_case(self.case, values)
        actions = []
        for group, key in {group_of(key): key for key in values}.items():
            try:
                with located(key):
                    actions.append(self._prepared(case, group))
            except RebuildNeeded as error:
                raise RebuildNeeded(f"{error} Build another simulation with the new value.") from None
        for action in actions:
            action()
        self.case = case
        self._changes = {key: value for key, value in self._changes.items() if key not in values} | values

    def variables(self) -> list[Variable]:
        """Return the variable that keeps the changes in a checkpoint."""

        def read() -> list[list[Toml]]:
            return [list(change) for change in self._changes.items()]

        def write(changes: list[list[Toml]]) -> None:
            self.update(dict(changes))

        return [Variable("parameters", "changes", "", SHARED, read, write, tally=True, optional=True)]

    def _prepared(self, case: Case, group: str | None) -> Callable[[], None]:
        """Check a change to one group of parameters, and return a function that makes it."""
        simulation = self._simulation
        if group in ("ionic", "diffusivity"):
            return self._in_the_electrophysiology(case, group)
        if group is None or not simulation.mechanics:
            raise RebuildNeeded("cannot change once the simulation is built.")
        if group == "circulation":
            laws = [section.law() for section in case.circulation]
            circulation = simulation.mechanics.circulation
            return lambda: circulation.use(laws, simulation.time)
        if group == "calcium":
            if simulation.electrophysiology or not simulation.calcium:
                raise RebuildNeeded("is part of the eikonal model's template, which cannot change.")
            calcium = build_calcium(case, simulation.domain.given, [])
            return lambda: setattr(simulation, "calcium", calcium)
        if group == "loads":
            return self._in_the_loads(case, simulation.mechanics)
        return self._in_the_forms(case, group, simulation.mechanics)

    def _in_the_forms(self, case: Case, group: str, mechanics: Mechanics) -> Callable[[], None]:
        simulation = self._simulation
        mesh = simulation.domain.given
        old = model_parameters(self.case, simulation, group)
        new = model_parameters(case, simulation, group)
        if set(old) != set(new) or _options(case) != _options(self.case):
            raise RebuildNeeded("changes the form of a law.")
        changed = {
            name: value
            for name, value in new.items()
            if simulation.domain.comm.allreduce(int(np.any(value != old[name])))
        }
        coefficients = form_coefficients(simulation)
        for name, value in changed.items():
            if absent_term(name, simulation):
                raise RebuildNeeded("its term was zero when the simulation was built, and was left out.")
            if isinstance(coefficients.get(name), fd.Constant) and np.ndim(value):
                raise RebuildNeeded("was uniform when the simulation was built, and must stay so.")
        law = build_law(case, mesh) if group == "active" else None

        def change() -> None:
            for name in changed.keys() & coefficients.keys():
                _assign(coefficients[name], changed[name], name, simulation)
            if law:
                simulation.use_law(law)
            if isinstance(simulation.contraction, DiffusingTension):
                simulation.contraction.reassemble()
            if changed.keys() & mechanics.equations.parameters().keys():
                mechanics.follow_parameters()

        return change

    def _in_the_loads(self, case: Case, mechanics: Mechanics) -> Callable[[], None]:
        assert case.mechanics
        skin = self._simulation.domain.given.skin
        pairs = []
        for index, (section, old) in enumerate(zip(case.mechanics.boundary, mechanics.model.boundaries)):
            new: Any = build_boundary(section, skin, f"mechanics.boundary.{index}")
            if isinstance(old, Pressure):
                pairs.append((old.value, new.value))
            elif isinstance(old, Traction):
                pairs += zip(old.value, new.value)
        loads = [(mechanics.equations.loads[id(old)], new) for old, new in pairs]
        if any(new.varies_in_space and isinstance(load.coefficient, fd.Constant) for load, new in loads):
            raise RebuildNeeded("was uniform when the simulation was built, and must stay so.")

        def change() -> None:
            for load, new in loads:
                load.value = new

        return change

    def _in_the_electrophysiology(self, case: Case, group: str) -> Callable[[], None]:
        simulation = self._simulation
        tissue = simulation.electrophysiology
        section = case.electrophysiology
        if not (tissue and section) or section.model != "monodomain" or section.correct_speed:
            raise RebuildNeeded("can change only in a monodomain model without correct_speed.")
        regional = FineRegional(case, simulation.domain)
        if group == "ionic":
            cells = build_ionic_models(regional, simulation.domain, contracts=False)
            grid = tissue.grid
            old: Any = tissue.cells
            kinds = [own.choose(grid.home_cells, grid.points) for own in (old, cells)]
            if len(cells.models) != len(old.models) or grid.comm.allreduce(int(np.any(kinds[0] != kinds[1]))):
                raise RebuildNeeded("would change which parts of the tissue share an ionic model.")
            return lambda: tissue.membrane.population.use(cells.models)
        conductivity = regional.conductivity()
        if conductivity.cut_cells or tissue.cut_cells or simulation.leads or simulation.ecg:
            raise RebuildNeeded("cannot change with an ECG, or where a region's border cuts through cells.")
        return lambda: simulation.use_conductivity(conductivity)


def _as_in_a_case(key: str, value: object) -> Toml:
    if isinstance(value, fd.Constant) and not value.ufl_shape:
        return float(value)
    if isinstance(value, Expr):
        raise InputError(
            f"{key}: takes no UFL. Give a number, a formula, or an array with a value for each cell."
        )
    return _as_a_field(key, value) if isinstance(value, np.ndarray) else plain(value)


def _as_a_field(key: str, values: np.ndarray) -> Toml:
    is_a_list = values.ndim != 1 or key.endswith(("segments", "cells", "vertices", "value"))
    return (
        values.tolist()
        if is_a_list
        else {"vertices" if key.endswith("activation_time") else "cells": values.tolist()}
    )


def _options(case: Case) -> list[object]:
    """Return the settings of the mechanical laws that are not numbers."""
    assert case.mechanics
    tables = (case.mechanics.material, case.mechanics.viscosity, case.mechanics.active)
    return [
        value for own in tables for name, value in own.settings.items() if name not in own.numerical_keys()
    ]


def _assign(coefficient: fd.Constant | fd.Function, value: Values, name: str, simulation: Simulation) -> None:
    if name.startswith("boundary.") or not isinstance(value, np.ndarray):
        coefficient.dat.data[...] = value
    else:
        coefficient.dat.data_wo_with_halos[local_nodes(coefficient)[:, 0]] = value[simulation.domain.cell_ids]
