"""The ways in which a case can be made finer, one setting at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

from firecardiac.case.schema.case import Case
from firecardiac.case.schema.mesh import VENTRICLE_SHAPES

# Spacings shrink by this where they can shrink by less than 2, which costs 3.4 times in 3D and not 8.
SPACE_RATIO = 1.5


@dataclass(frozen=True)
class Refinement:
    """A finer run of the `physics`, by the `changes` to a case, or on its mesh with every edge halved.

    `setting` is the key that a user would change, and `present` its value. Errors are taken to fall at the
    `order`.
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
        """Whether it changes a mesh, and not a time step."""
        return not self.setting.endswith(".dt")

    def advice(self, ratio: float) -> str:
        """What makes the setting that many times finer."""
        if self.halves_the_mesh:
            return f"mesh convert --refine {math.ceil(math.log2(ratio))}"
        if self.setting.endswith("divisions"):
            return f"{self.setting} = {math.ceil(self.present * ratio)}"
        return f"{self.setting} = {self.present / ratio:.2g}"


def _divisions(count: int) -> dict[str, Any]:
    return {"electrophysiology.refine": 0, "electrophysiology.divisions": count}


def refinements(case: Case) -> list[Refinement]:
    """In space and in time, for each physics that the case has."""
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
        # Corners and supports keep l = 1 from its full order, and l = 0 is seldom yet at its own.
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
