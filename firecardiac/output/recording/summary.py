"""A simulation's sizes and costs, as data and as lines to print."""

from typing import Any

from firecardiac.anatomy.landmarks import default_cavities
from firecardiac.case.tables.columns import KPA_PER_MMHG
from firecardiac.core.text import aligned
from firecardiac.models.circulation.closed_loop import ClosedLoop
from firecardiac.models.plugins import source_checksum
from firecardiac.output.clinical.normal_ranges import reading_table
from firecardiac.output.ecg.readings import ecg_table
from firecardiac.simulation import Simulation


def describe_laws(simulation: Simulation) -> dict[str, dict[str, str]]:
    """Return the name of the law in each role. A user's own law also has the checksum of its file."""
    described = {}
    for role, law in simulation.laws.items():
        described[role] = {"name": law.case_name()}
        if not type(law).__module__.startswith("firecardiac."):
            described[role]["checksum"] = source_checksum(type(law))
    return described


def ventricle_cavities(simulation: Simulation) -> dict[str, str]:
    """Return the name of the cavity of each ventricle, "lv" or "rv", that has a circulation."""
    assert simulation.mechanics
    circulation = simulation.mechanics.circulation
    mesh = simulation.domain.data
    sides = {mesh.tags(on): "rv" if name == "rv" else "lv" for name, on in default_cavities(mesh).items()}
    found = {}
    for circuit in circulation.circuits:
        for place, member in enumerate(circuit.members):
            cavity = circulation.cavities[member]
            is_a_loop = isinstance(circuit.law, ClosedLoop)
            if side := circuit.law.chambers[place] if is_a_loop else sides.get(mesh.tags(cavity.on)):
                found[side] = cavity.name
    return dict(sorted(found.items()))


def describe(simulation: Simulation) -> dict[str, Any]:
    """Return a simulation's sizes, laws, solvers, warnings and costs so far, as in summary.json."""
    mesh = simulation.domain.data
    about: dict[str, Any] = {
        "ranks": simulation.domain.comm.size,
        "mesh": {
            "vertices": mesh.vertex_count,
            "cells": mesh.cell_count,
            "volume": mesh.volume,
            "notes": mesh.notes,
        },
        "laws": describe_laws(simulation),
        "warnings": simulation.warnings,
    }
    if tissue := simulation.electrophysiology:
        about["electrophysiology"] = {
            "nodes": tissue.grid.node_count,
            "cells": tissue.grid.cell_count,
            "model": tissue.model,
            "notes": simulation.notes,
            **tissue.costs(),
        }
    if mechanics := simulation.mechanics:
        counted = "newton_iterations", "krylov_iterations", "jacobians", "preconditioners"
        about["mechanics"] = {
            "cells": mesh.cell_count,
            "unknowns": sum(mechanics.equations.spaces[name].dim() for name in mechanics.system.fields),
            "solver": mechanics.preset.name,
            "solver_choice": mechanics.preset.reason,
            "steps": mechanics.steps,
            "retries": mechanics.retries,
            "seconds": mechanics.seconds,
            **{key: mechanics.newton.counts[key] for key in counted},
            "newton_seconds": dict(mechanics.newton.seconds),
        }
        for cavity, state in zip(mechanics.circulation.cavities, mechanics.circulation.states):
            last_beat = state.beats[-1] if state.beats else {}
            about.setdefault("circulation", {})[cavity.name] = {**last_beat, "beats": state.beats}
    if simulation.leads:
        about["electrodes"] = simulation.leads.electrodes
    if tissue and mechanics:
        about["coupling_iterations"] = simulation.coupling_iterations
    return about


def opening_lines(about: dict[str, Any]) -> list[str]:
    """Return the lines that a run prints before its first step, from the result of `describe`."""
    mesh = about["mesh"]
    lines = [f"Mesh: {mesh['vertices']:,} vertices, {mesh['cells']:,} cells, on {about['ranks']} rank(s)"]
    lines += [f"  {note}" for note in mesh["notes"]]
    if tissue := about.get("electrophysiology"):
        model = tissue.get("model", "monodomain")
        named = "" if model == "monodomain" else f"{model}, "
        lines.append(f"Electrophysiology: {named}{tissue['nodes']:,} nodes, solver {tissue['solver']}")
        lines += [f"  {note}" for note in tissue.get("notes", ())]
    if mechanics := about.get("mechanics"):
        lines.append(
            f"Mechanics: {mechanics['unknowns']:,} unknowns, "
            f"solver {mechanics['solver_choice'] or mechanics['solver']}"
        )
    for role, law in about.get("laws", {}).items():
        if "checksum" in law:
            lines.append(f"Your {role} law: {law['name']}")
    return lines + [f"warning: {warning}" for warning in about["warnings"]]


def closing_lines(summary: dict[str, Any]) -> list[str]:
    """Return the lines that a run prints after its last step, from its summary."""
    lines = [
        f"Reached t = {summary['time']:g} ms in {summary['wall_seconds']:.0f} s, "
        f"with a peak memory of {summary['peak_memory_mib']:.0f} MiB"
    ]
    if "activated_fraction" in summary:
        lines.append(f"Activated: {summary['activated_fraction']:.1%} of the tissue")
    for name, volume in summary.get("cavity_volume", {}).items():
        lines.append(
            f"Cavity {name}: {volume['initial']:.0f} mm³ at first, {volume['min']:.0f} at its minimum, "
            f"{volume['final']:.0f} at the end"
        )
    for name, beat in summary.get("circulation", {}).items():
        if beat["beats"]:
            lines.append(
                f"Last beat of {name}: stroke volume {beat['stroke_volume'] / 1000:.3g} mL, "
                f"ejection fraction {beat['ejection_fraction']:.1%}, "
                f"peak {beat['peak_pressure'] / KPA_PER_MMHG:.0f} mmHg, "
                f"stroke work {beat['stroke_work'] / 1e6:.3g} J"
            )
    if summary.get("heart"):
        lines += aligned(reading_table(summary["heart"]))
    if summary.get("ecg"):
        lines += aligned(ecg_table(summary["ecg"]))
        lines += [f"warning: {warning}." for warning in summary["ecg"].get("warnings", ())]
    if "J" in summary:
        lines.append(f"J stayed between {summary['J']['min']:.3f} and {summary['J']['max']:.3f}")
    return lines
