"""The state variables and the output variables of the mechanics."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from firecardiac.core.parallel import largest
from firecardiac.core.state import SHARED, Variable, attribute
from firecardiac.mesh.places import InCells, InSpace

if TYPE_CHECKING:
    from firecardiac.mechanics.problem import Mechanics

_PART = "mechanics"
_HISTORY_UNITS = {
    "displacement": "mm",
    "velocity": "mm/ms",
    "acceleration": "mm/ms²",
    "pressure": "kPa",
    "stress": "kPa",
}


def mechanical_variables(mechanics: "Mechanics") -> list[Variable]:
    """Return all the variables of a Mechanics. Output variables are in the order of their columns."""
    return [
        *_fields(mechanics),
        *_in_cells(mechanics),
        *mechanics.circulation.variables(),
        *_global_quantities(mechanics),
        # Between steps the mechanics is at the simulation's time, so the two are stored as one.
        attribute("simulation", mechanics, "time", "ms"),
        attribute(_PART, mechanics, "steps", "1"),
        attribute(_PART, mechanics, "retries", "1", tally=True),
        attribute(_PART, mechanics, "seconds", "s", tally=True),
        attribute("newton", mechanics.newton, "force_scale", "mN", tally=True),
        attribute("newton", mechanics.newton, "counts", "1", tally=True),
        attribute("newton", mechanics.newton, "seconds", "s", tally=True),
    ]


def _coefficients(function: fd.Function) -> np.ndarray:
    return function.dat.data_ro.copy()


def _assign(function: fd.Function, values: np.ndarray) -> None:
    function.dat.data_wo[...] = values


def _activation_unit(mechanics: "Mechanics") -> str:
    return "kPa" if mechanics.equations.level_is_tension else "1"


def _fields(mechanics: "Mechanics") -> list[Variable]:
    variables = [
        Variable(
            _PART,
            name,
            _HISTORY_UNITS[name],
            InSpace(mechanics.domain, function.function_space()),
            read=partial(_coefficients, function),
            write=partial(_assign, function),
            shown=name == "displacement",
            components=("ux", "uy", "uz") if name == "displacement" else (),
        )
        for name, function in mechanics.history.items()
    ]
    level = mechanics.level
    place = InSpace(mechanics.domain, level.coefficient.function_space())
    read = partial(_coefficients, level.coefficient)
    write = partial(setattr, level, "target")
    return [*variables, Variable(_PART, "level", _activation_unit(mechanics), place, read, write)]


def _in_cells(mechanics: "Mechanics") -> list[Variable]:
    def shown(name: str, unit: str, read: Callable[[], np.ndarray]) -> Variable:
        return Variable(_PART, name, unit, InCells(mechanics.domain), read, shown=True)

    return [
        shown("pressure", "kPa", lambda: mechanics.cells.pressure),
        shown("J", "1", lambda: mechanics.cells.J),
        shown("activation", _activation_unit(mechanics), lambda: mechanics.cells.level),
        shown("stress_norm", "kPa", lambda: mechanics.cells.stress_norm()),
        shown("fibre_stretch", "1", lambda: mechanics.along_fibres()[0]),
        shown("fibre_stress", "kPa", lambda: mechanics.along_fibres()[1]),
        shown("kirchhoff_stress", "kPa", lambda: mechanics.cells.stress),
        shown("cauchy_stress", "kPa", lambda: mechanics.cells.cauchy_stress()),
    ]


def _global_quantities(mechanics: "Mechanics") -> list[Variable]:
    def shown(name: str, read: Callable[[], float], unit: str = "1") -> Variable:
        return Variable(_PART, name, unit, SHARED, read, shown=True)

    def mean_along_fibres(row: int) -> float:
        mesh = mechanics.domain.data
        own = mechanics.along_fibres()[row] @ mesh.volumes[mechanics.domain.owned_cells]
        return comm.allreduce(own) / mesh.volume

    comm = mechanics.domain.comm
    return [
        shown("J_min", lambda: -largest(comm, -mechanics.cells.J.min(initial=np.inf))),
        shown("J_max", lambda: largest(comm, mechanics.cells.J.max(initial=0))),
        shown("newton_iterations", lambda: mechanics.newton.counts["newton_iterations"]),
        shown("krylov_iterations", lambda: mechanics.newton.counts["krylov_iterations"]),
        shown("mean_fibre_stretch", partial(mean_along_fibres, 0)),
        shown("mean_fibre_stress", partial(mean_along_fibres, 1), "kPa"),
    ]
