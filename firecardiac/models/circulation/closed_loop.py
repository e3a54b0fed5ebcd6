"""The closed-loop lumped-parameter circulation of Regazzoni et al., J Comput Phys 457:111083 (2022)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firecardiac.models.circulation.law import CirculationLaw, Exchange, Vessels
from firecardiac.models.circulation.valves import Valves
from firecardiac.models.declaration import State, constant, option

VENTRICLES = ("lv", "rv")
CHAMBERS = ("la", "lv", "ra", "rv")
# For each ventricle, the atrium upstream and the arteries downstream.
_NEIGHBOURS = {"lv": ("la", "sa"), "rv": ("ra", "pa")}
_VALVES = {"lv": ("mitral", "aortic"), "rv": ("tricuspid", "pulmonary")}
# For each vascular compartment, the compartment that it drains into.
_DRAINS = {"sa": "sv", "sv": "ra", "pa": "pv", "pv": "la"}
_R = "kPa ms/mm³"
_C = "mm³/kPa"
_L = "kPa ms²/mm³"
_E = "kPa/mm³"


def _cos(angle: float) -> float:
    """NumPy's cosine can be differentiated, but Python's is much faster on a plain number."""
    return math.cos(angle) if isinstance(angle, float) else np.cos(angle)


class PressureVolumeRelation(NamedTuple):
    """The linear pressure-volume relation of a compartment at the end of a time step.

        p = pressure + elastance (V − volume)

    Pressures are in kPa, volumes in mm³ and the elastance in kPa/mm³.
    """

    pressure: float
    elastance: float
    volume: float

    def at(self, volume: float) -> float:
        """Return the pressure in kPa at a volume in mm³."""
        return self.pressure + self.elastance * (volume - self.volume)


@dataclass(frozen=True)
class ClosedLoop(CirculationLaw):
    """A closed-loop circulation of four time-varying elastance chambers and four RLC vascular compartments.

    Blood flows through the left atrium (la), the left ventricle (lv), the systemic arteries (sa) and veins
    (sv), the right atrium (ra), the right ventricle (rv), and the pulmonary arteries (pa) and veins (pv).

        chamber:  dV/dt = Qin − Qout,   p = (EB + EA e(t)) (V − V0)
        valve:    Q = Δp / R, with the valve's own R if Δp > 0 and R_shut otherwise
        vessels:  C dp/dt = Qin − Q,   L dQ/dt = p − p_next − R Q

    The activation e rises from 0 to 1 as half a cosine during a chamber's contraction, and falls likewise
    during its relaxation. A ventricle that is `in_3d` takes its pressure from the 3D mechanics. The model is
    that of Regazzoni et al. (2022). The defaults describe a healthy adult at 75 beats a minute. They come
    from Regazzoni's cardioemulator, with the pulmonary resistances of its baseline.
    """

    name = "closed_loop"
    states = (
        *(State(f"{chamber}_volume", "mm³", f"Blood volume in {chamber}") for chamber in CHAMBERS),
        *(State(f"{atrium}_pressure", "kPa", f"Pressure in {atrium}") for atrium in ("la", "ra")),
        *(State(f"{bed}_pressure", "kPa", f"Pressure in {bed}") for bed in _DRAINS),
        *(State(f"{bed}_flow", "mm³/ms", f"Flow out of {bed}") for bed in _DRAINS),
    )

    in_3d: str = option("both", "Which ventricles are cavities of the mesh", ("both", *VENTRICLES))
    settling_beats: float = constant(
        0.0,
        "1",
        "Number of initial beats after each of which the loop jumps to its emulated steady state",
        at_least=0,
    )
    blood_volume: float = constant(
        2663e3, "mm³", "Total blood volume ΣV + ΣCp, without the vessels' unstressed volume", above=0
    )

    period: float = constant(800.0, "ms", "Cycle length", at_least=1, at_most=60_000)
    atrial_onset: float = constant(0.0, "ms", "Onset of atrial contraction")
    atrial_contraction: float = constant(136.0, "ms", "Duration of atrial contraction", above=0)
    atrial_relaxation: float = constant(136.0, "ms", "Duration of atrial relaxation", above=0)
    ventricular_onset: float = constant(160.0, "ms", "Onset of contraction of a 0D ventricle")
    ventricular_contraction: float = constant(
        272.0, "ms", "Duration of contraction of a 0D ventricle", above=0
    )
    ventricular_relaxation: float = constant(136.0, "ms", "Duration of relaxation of a 0D ventricle", above=0)

    R_mitral: float = constant(0.001, _R, "Resistance of the open mitral valve", above=0)
    R_aortic: float = constant(0.001, _R, "Resistance of the open aortic valve", above=0)
    R_tricuspid: float = constant(0.001, _R, "Resistance of the open tricuspid valve", above=0)
    R_pulmonary: float = constant(0.001, _R, "Resistance of the open pulmonary valve", above=0)
    R_shut: float = constant(10000.0, _R, "Resistance of any closed valve", above=0)
    R_sa: float = constant(0.10666, _R, "Resistance of the systemic arteries", above=0)
    R_sv: float = constant(0.034664, _R, "Resistance of the systemic veins", above=0)
    R_pa: float = constant(0.0042663, _R, "Resistance of the pulmonary arteries", above=0)
    R_pv: float = constant(0.0046663, _R, "Resistance of the pulmonary veins", above=0)
    C_sa: float = constant(9000.7, _C, "Compliance of the systemic arteries", above=0)
    C_sv: float = constant(450037.0, _C, "Compliance of the systemic veins", above=0)
    C_pa: float = constant(75006.0, _C, "Compliance of the pulmonary arteries", above=0)
    C_pv: float = constant(120010.0, _C, "Compliance of the pulmonary veins", above=0)
    L_sa: float = constant(0.66661, _L, "Inertance of the systemic arteries", at_least=0)
    L_sv: float = constant(0.066661, _L, "Inertance of the systemic veins", at_least=0)
    L_pa: float = constant(0.066661, _L, "Inertance of the pulmonary arteries", at_least=0)
    L_pv: float = constant(0.066661, _L, "Inertance of the pulmonary veins", at_least=0)

    EA_la: float = constant(9.3325e-6, _E, "Active elastance of the left atrium", at_least=0)
    EA_lv: float = constant(3.6664e-4, _E, "Active elastance of the left ventricle", at_least=0)
    EA_ra: float = constant(7.9993e-6, _E, "Active elastance of the right atrium", at_least=0)
    EA_rv: float = constant(7.3327e-5, _E, "Active elastance of the right ventricle", at_least=0)
    EB_la: float = constant(1.1999e-5, _E, "Passive elastance of the left atrium", above=0)
    EB_lv: float = constant(1.0666e-5, _E, "Passive elastance of the left ventricle", above=0)
    EB_ra: float = constant(9.3325e-6, _E, "Passive elastance of the right atrium", above=0)
    EB_rv: float = constant(6.6661e-6, _E, "Passive elastance of the right ventricle", above=0)
    V0_la: float = constant(4000.0, "mm³", "Unstressed volume of the left atrium", at_least=0)
    V0_lv: float = constant(5000.0, "mm³", "Unstressed volume of the left ventricle", at_least=0)
    V0_ra: float = constant(4000.0, "mm³", "Unstressed volume of the right atrium", at_least=0)
    V0_rv: float = constant(10000.0, "mm³", "Unstressed volume of the right ventricle", at_least=0)

    start_la: float = constant(120e3, "mm³", "Initial volume of the left atrium", above=0)
    start_lv: float = constant(110e3, "mm³", "Initial volume of the left ventricle, if it is 0D", above=0)
    start_ra: float = constant(80e3, "mm³", "Initial volume of the right atrium", above=0)
    start_rv: float = constant(110e3, "mm³", "Initial volume of the right ventricle, if it is 0D", above=0)
    start_sa: float = constant(13.0, "kPa", "Initial pressure in the systemic arteries", at_least=0)
    start_pa: float = constant(2.0, "kPa", "Initial pressure in the pulmonary arteries", at_least=0)
    start_pv: float = constant(
        1.7, "kPa", "Initial pressure in the pulmonary veins. The remaining blood starts in sv", at_least=0
    )

    @property
    def chambers(self) -> Sequence[str]:  # type: ignore[override]
        """The names of the ventricles that are cavities of the 3D mesh."""
        return VENTRICLES if self.in_3d == "both" else (self.in_3d,)

    def check(self) -> None:
        """Raise ValueError for inconsistent constants, such as a chamber that cannot relax within a beat."""
        for kind in ("atrial",) if self.in_3d == "both" else ("atrial", "ventricular"):
            lasts = self._of(kind, "contraction") + self._of(kind, "relaxation")
            if lasts > self.period:
                raise ValueError(
                    f"{kind}_contraction and {kind}_relaxation take {lasts:g} ms, and outlast the period of "
                    f"{self.period:g} ms. Shorten them"
                )
        if self.R_shut < max(self.R_mitral, self.R_aortic, self.R_tricuspid, self.R_pulmonary):
            raise ValueError("R_shut should be at least the resistance of every open valve")
        if self.settling_beats % 1:
            raise ValueError("settling_beats should be a whole number")
        if self.at_start().state["sv_pressure"] < 0:
            raise ValueError(
                "blood_volume is too small for the start_ values. Give it in mm³, or lower those"
            )

    def _of(self, symbol: str, compartment: str) -> float:
        return getattr(self, f"{symbol}_{compartment}")

    def wall(self, compartment: str, time: float) -> PressureVolumeRelation:
        """Return the pressure-volume relation of a 0D chamber or vascular compartment at a time in ms."""
        if compartment in _DRAINS:
            return PressureVolumeRelation(0.0, 1 / self._of("C", compartment), 0.0)
        kind = "ventricular" if compartment in VENTRICLES else "atrial"
        since = (time - self._of(kind, "onset")) % self.period
        rising = min(since / self._of(kind, "contraction"), 1)
        falling = min(max(since - self._of(kind, "contraction"), 0) / self._of(kind, "relaxation"), 1)
        activity = (_cos(math.pi * falling) - _cos(math.pi * rising)) / 2
        elastance = self._of("EB", compartment) + self._of("EA", compartment) * activity
        return PressureVolumeRelation(0.0, elastance, self._of("V0", compartment))

    def volumes(self, vessels: Vessels) -> dict[str, float]:
        """Return the blood volume in each of the eight compartments, in mm³."""
        state = vessels.state
        in_chambers = {chamber: state[f"{chamber}_volume"] for chamber in CHAMBERS}
        return in_chambers | {bed: self._of("C", bed) * state[f"{bed}_pressure"] for bed in _DRAINS}

    def flows_in(self, vessels: Vessels) -> dict[str, float]:
        """Return the flow out of each vascular compartment, in mm³/ms."""
        return {bed: vessels.state[f"{bed}_flow"] for bed in _DRAINS}

    def holding(self, volumes: dict[str, float], flows: dict[str, float], time: float) -> Vessels:
        """Return the state of the circulation that has given volumes and flows.

        Args:
            volumes: The blood volume in each of the eight compartments, in mm³.
            flows: The flow out of each vascular compartment, in mm³/ms.
            time: The time at which the elastances are evaluated, in ms.
        """
        state = {f"{chamber}_volume": volumes[chamber] for chamber in CHAMBERS}
        for compartment in ("la", "ra", *_DRAINS):
            state[f"{compartment}_pressure"] = self.wall(compartment, time).at(volumes[compartment])
        state |= {f"{bed}_flow": flows[bed] for bed in _DRAINS}
        return Vessels([state[f"{_NEIGHBOURS[own][1]}_pressure"] for own in self.chambers], state)

    def around(self, vessels: Vessels, cavity_volumes: Sequence[float], time: float) -> Vessels:
        """Return `vessels` with the 3D ventricles set to `cavity_volumes` (mm³), at a time in ms.

        The systemic veins take up the difference, so that the total is `blood_volume`.
        """
        volumes = self.volumes(vessels) | dict(zip(self.chambers, cavity_volumes))
        volumes["sv"] += self.blood_volume - sum(volumes.values())
        return self.holding(volumes, self.flows_in(vessels), time)

    def at_start(self) -> Vessels:
        """Return the initial state from the `start_` constants, with steady flows between compartments."""
        volumes = {chamber: self._of("start", chamber) for chamber in CHAMBERS}
        volumes |= {bed: self._of("C", bed) * self._of("start", bed) for bed in ("sa", "pa", "pv")}
        volumes["sv"] = self.blood_volume - sum(volumes.values())
        pressures = {name: self.wall(name, 0.0).at(volume) for name, volume in volumes.items()}
        flows = {bed: (pressures[bed] - pressures[to]) / self._of("R", bed) for bed, to in _DRAINS.items()}
        return self.holding(volumes, flows, 0.0)

    def at_start_with(self, volumes: Sequence[float]) -> Vessels:
        """Return the initial state with the 3D ventricles at these volumes, in mm³."""
        return self.around(self.at_start(), volumes, 0.0)

    def begin(self, before: Vessels, time: float, dt: float) -> "PartialStep":
        """Compute the part of a time step that does not depend on the ventricular pressures."""
        return PartialStep(self, before, time, dt)

    def step(self, pressures: Sequence[float], before: Vessels, time: float, dt: float) -> Exchange:
        """Take a step, by the leapfrog rule for vascular flows and backward Euler for valve flows."""
        beginning = self.begin(before, time, dt)
        given = dict(zip(self.chambers, pressures))
        for ventricle in set(VENTRICLES) - set(given):
            given[ventricle] = beginning.pressure_in(ventricle, self.wall(ventricle, time + dt))
        inflow, outflow = zip(*(beginning.valves[own].flows(given[own]) for own in self.chambers))
        return Exchange(inflow, outflow, beginning.ended(given))

    def balance(
        self,
        cavity: int,
        pressures: Sequence[float],
        surplus: float,
        wall_compliance: float,
        before: Vessels,
        time: float,
        dt: float,
    ) -> float:
        """Solve a cavity's volume balance for its pressure, in closed form unless `step` is overridden."""
        if type(self).step is not ClosedLoop.step:
            return super().balance(cavity, pressures, surplus, wall_compliance, before, time, dt)
        valves = self.begin(before, time, dt).valves[self.chambers[cavity]]
        return valves.balancing_pressure(surplus, wall_compliance, dt)


class PartialStep:
    """A partial time step of a ClosedLoop, in which only the vascular flows have been advanced.

    What remains for each ventricle is the flow through its pair of `valves`.
    """

    def __init__(self, loop: ClosedLoop, before: Vessels, time: float, dt: float) -> None:
        self._loop = loop
        self._end = time + dt
        self._dt = dt
        self._volumes = loop.volumes(before)
        walls = {name: loop.wall(name, self._end) for name in ("la", "ra", *_DRAINS)}
        state = before.state
        self._flows = {}
        for bed, to in _DRAINS.items():
            # The second-order term keeps the explicit pressures stable for any step.
            inertance = getattr(loop, f"L_{bed}") + dt**2 * (walls[bed].elastance + walls[to].elastance) / 2
            drop = state[f"{bed}_pressure"] - state[f"{to}_pressure"]
            momentum = inertance * state[f"{bed}_flow"] + dt * drop
            self._flows[bed] = momentum / (inertance + dt * getattr(loop, f"R_{bed}"))
            self._volumes[bed] -= dt * self._flows[bed]
            self._volumes[to] += dt * self._flows[bed]

        self.valves = {}
        for ventricle, (atrium, artery) in _NEIGHBOURS.items():
            # The step's flow changes the pressure in the atrium and the artery, which acts as extra
            # resistance.
            yielding = [dt * walls[name].elastance for name in (atrium, artery)]
            inlet, outlet = (getattr(loop, f"R_{valve}") for valve in _VALVES[ventricle])
            self.valves[ventricle] = Valves(
                upstream=walls[atrium].at(self._volumes[atrium]),
                downstream=walls[artery].at(self._volumes[artery]),
                inlet=inlet + yielding[0],
                outlet=outlet + yielding[1],
                leak=loop.R_shut + max(yielding),
            )

    def pressure_in(self, ventricle: str, wall: PressureVolumeRelation) -> float:
        """Return the end-of-step pressure in kPa of a ventricle with this pressure-volume relation."""
        surplus = wall.volume - wall.pressure / wall.elastance - self._volumes[ventricle]
        return self.valves[ventricle].balancing_pressure(surplus, 1 / wall.elastance, self._dt)

    def ended(self, pressures: dict[str, float]) -> Vessels:
        """Complete the step with these pressures in lv and rv (kPa), and return the new state."""
        volumes = dict(self._volumes)
        for ventricle, (atrium, artery) in _NEIGHBOURS.items():
            inflow, outflow = self.valves[ventricle].flows(pressures[ventricle])
            volumes[atrium] -= self._dt * inflow
            volumes[ventricle] += self._dt * (inflow - outflow)
            volumes[artery] += self._dt * outflow
        return self._loop.holding(volumes, self._flows, self._end)
