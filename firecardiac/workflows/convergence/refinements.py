"""The refinements of a case in space and time, one setting at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import VENTRICLE_SHAPES

# The refinement ratio for meshes that allow one below 2. In 3D it costs 3.4 times as much, rather than 8.
SPACE_RATIO = 1.5


@dataclass(frozen=True)
class Refinement:
    """A refinement of one discretisation setting.

    Attributes:
        name: Its name, which is used in the name of the run's folder.
        physics: "electrophysiology" or "mechanics".
        setting: The case key that a user would change.
        present: The current value of that key.
        order: The assumed order of convergence.
        changes: The overrides that give the finer case.
        halves_the_mesh: Whether the finer run also refines the mesh uniformly once.
    """

    name: str
    physics: str
    setting: str
    present: float
    order: float
    changes: dict[str, Any] = field(default_factory=dict)
    halves_the_mesh: bool = False

    @property
    def is_in_space(self) -> bool:
        """Whether the refinement changes a mesh rather than a time step."""
        return not self.setting.endswith(".dt")

    def advice(self, ratio: float) -> str:
        """Return the setting or command that makes the discretisation `ratio` times finer."""
        if self.halves_the_mesh:
            return f"mesh convert --refine {math.ceil(math.log2(ratio))}"
        if self.setting.endswith("divisions"):
            return f"{self.setting} = {math.ceil(self.present * ratio)}"
        return f"{self.setting} = {self.present / ratio:.2g}"


def _divisions(count: int) -> dict[str, Any]:
    return {"electrophysiology.refine": 0, "electrophysiology.divisions": count}


def refinements(case: Case) -> list[Refinement]:
    """Return a refinement in space and one in time for each physics of the case."""
    found = []
    wave = case.electrophysiology
    if wave:
        physics = "electrophysiology"
        finer = _divisions(math.ceil(SPACE_RATIO * wave.edge_divisions))
        in_space = 1 if wave.has_a_front else 2
        found.append(
            Refinement("wave_space", physics, f"{physics}.divisions", wave.divisions, in_space, finer)
        )
        halved = {f"{physics}.dt": wave.dt / 2}
        found.append(Refinement("wave_time", physics, f"{physics}.dt", wave.dt, 1, halved))
    if section := case.mechanics:
        # Corners and supports keep P2 displacement (l = 1) below its full order, and P1 (l = 0) is seldom in
        # its asymptotic range.
        order = 2 if section.degree or section.element != "three_field" else 1.5
        ratio = SPACE_RATIO if case.mesh.shape in VENTRICLE_SHAPES else 2
        changes = _divisions(math.ceil(wave.edge_divisions / ratio)) if wave else {}
        if case.mesh.spacing and case.mesh.shape:
            changes["mesh.spacing"] = case.mesh.spacing / ratio
            found.append(
                Refinement("mechanics_space", "mechanics", "mesh.spacing", case.mesh.spacing, order, changes)
            )
        else:
            found.append(Refinement("mechanics_space", "mechanics", "mesh.file", 1, order, changes, True))
        is_second_order = section.scheme == "generalised_alpha" and not (wave or case.circulation)
        changes = {"mechanics.dt": section.dt / 2, "mechanics.adaptive": False}
        found.append(
            Refinement(
                "mechanics_time", "mechanics", "mechanics.dt", section.dt, 1 + is_second_order, changes
            )
        )
    return found
