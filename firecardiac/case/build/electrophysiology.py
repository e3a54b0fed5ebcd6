"""Build the electrophysiology of a case: its tissue model, stimuli and recording electrodes."""

import math
from typing import Any

import numpy as np

from firecardiac.anatomy.landmarks import as_point, nearest_in_mesh, span
from firecardiac.case.build.conduction import (
    build_eikonal_law,
    build_purkinje,
    check_junctions,
    conduction_warnings,
)
from firecardiac.case.build.extracellular import build_bath, build_extracellular_stimuli
from firecardiac.case.build.ionic_checks import Messages
from firecardiac.case.build.ionic_models import build_ionic_models, check_layers
from firecardiac.case.build.mesh import indicator
from firecardiac.case.build.regions import FineRegional
from firecardiac.case.schema.case import Case
from firecardiac.case.schema.electrophysiology import StimulusSection
from firecardiac.electrophysiology.bidomain.model import BathElectrodes, Bidomain
from firecardiac.electrophysiology.conduction_velocity.resolution import coarseness_warning
from firecardiac.electrophysiology.ecg.pseudo_ecg import PseudoECG
from firecardiac.electrophysiology.eikonal.model import Eikonal
from firecardiac.electrophysiology.eikonal.reaction_eikonal import ReactionEikonal
from firecardiac.electrophysiology.fast_layer import FastLayer
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.myocardium import Myocardium
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.electrophysiology.stretch_current import StretchCurrent
from firecardiac.errors import InputError, located
from firecardiac.mesh.domain import Domain
from firecardiac.mesh.fibres import Fibres
from firecardiac.mesh.meshdata import MeshData
from firecardiac.models.contraction.calcium_transient import PrescribedCalcium
from firecardiac.models.ionic.model import SPAN_MV
from firecardiac.solvers.presets import load_preset

# The upstroke of the minimal model lasts about this long, in ms.
LONGEST_STEP = 0.1


def _stimulus(pulse: StimulusSection, mesh: MeshData, volume_capacitance: float) -> Stimulus:
    in_place = indicator(pulse, mesh)
    centres = []
    for index, site in enumerate(pulse.sites or ()):
        with located(f"sites.{index}"):
            centres.append(as_point(mesh, site))
            if nearest_in_mesh(mesh, centres[-1])[2] >= (pulse.radius or 0):
                raise InputError(f"misses the mesh. Move it, or raise the radius. {span(mesh)}")

    def inside(points: np.ndarray) -> np.ndarray:
        near = [np.linalg.norm(points - centre, axis=1) <= (pulse.radius or 0) for centre in centres]
        return in_place(points) & (np.any(near, axis=0) if near else True)

    amplitude = pulse.amplitude if pulse.current is None else pulse.current / volume_capacitance / SPAN_MV
    return Stimulus(
        inside, pulse.start, pulse.duration, amplitude, pulse.period, pulse.count, pulse.on, pulse.ceiling
    )


def build_ecg(case: Case, tissue: Myocardium | None) -> PseudoECG | BathElectrodes | None:
    """Build the recorder of the case's [[electrode]] points, or return None if it has none.

    A bidomain model with a bath gives the bath's potential, and any other model gives a pseudo-ECG.
    """
    section = case.electrophysiology
    if not (tissue and case.electrode and section):
        return None
    electrodes = {electrode.name: electrode.point for electrode in case.electrode}
    with located("electrode.point"):
        if isinstance(tissue, Bidomain) and section.bath:
            return BathElectrodes(tissue, electrodes)
        return PseudoECG(tissue, electrodes, section.bath_conductivity, section.volume_capacitance)


def build_electrophysiology(
    case: Case,
    domain: Domain,
    fibres: Fibres,
    warnings: list[str],
    notes: list[str] | None = None,
    calcium: PrescribedCalcium | None = None,
) -> Myocardium:
    """Build the tissue model that [electrophysiology] describes.

    Args:
        case: The case.
        domain: The mechanics mesh, which the fine mesh subdivides.
        fibres: The fibre and sheet directions.
        warnings: A list to which warnings are added.
        notes: A list to which notes are added, such as the results of checking the ionic models.
        calcium: A prescribed calcium transient, which the eikonal model starts at each activation.
    """
    section = case.electrophysiology
    assert section
    stimuli = []
    for index, pulse in enumerate(case.stimulus):
        with located(f"stimulus.{index}"):
            stimuli.append(_stimulus(pulse, domain.given, section.volume_capacitance))
    layer = section.fast_layer
    with located("electrophysiology.fast_layer.on"):
        domain.data.tags(layer.on if layer else "all")
    contraction = case.mechanics.contraction if case.mechanics else None
    contracts = contraction is not None and contraction.needs_calcium and not calcium
    regional = FineRegional(case, domain)
    conductivity = regional.conductivity()

    too_coarse = None
    has_times = section.has_a_front and section.eikonal and section.eikonal.given("times", "sites")
    is_paced = bool(stimuli or has_times or case.extracellular_stimulus)
    propagates_by_diffusion = (is_paced or case.purkinje) and not section.has_a_front
    if not is_paced and not case.purkinje:
        warnings.append("there is no [[stimulus]], so the tissue will stay at rest.")
    elif propagates_by_diffusion and not section.correct_speed:
        too_coarse = coarseness_warning(domain.data, conductivity.D0, section.edge_divisions, section.gates)
        warnings += [too_coarse] if too_coarse else []
    if section.dt > LONGEST_STEP:
        warnings.append(f"electrophysiology.dt is too long for the upstroke; use {LONGEST_STEP} ms or less.")
    step = section.dt
    if case.mechanics:
        step = case.mechanics.dt / math.ceil(case.mechanics.dt / section.dt - 1e-6)
    messages = Messages([] if notes is None else notes, warnings)
    purkinje = build_purkinje(case, domain.given)
    currents = [] if section.has_a_front else stimuli
    settings = {
        "fibres": fibres,
        "conductivity": conductivity,
        "cells": build_ionic_models(regional, domain, contracts, step, currents, messages),
        "stimuli": stimuli,
        "dt": step if section.correct_speed else section.dt,
        "divisions": section.edge_divisions,
        "chi": section.chi,
        "threshold": section.activation_threshold,
        "fast_layer": FastLayer(**layer.model_dump()) if layer else None,
        "purkinje": purkinje,
    }
    tissue = _tissue_model(case, domain, settings, calcium, messages)
    warnings.extend(conduction_warnings(case, tissue))
    if tissue.junctions:
        check_junctions(tissue.junctions, is_paced, messages.notes, warnings)
    if section.layers and section.gates == "nodes":
        check_layers(tissue, list(section.layers), messages)
    if propagates_by_diffusion and section.gates == "nodes" and not too_coarse:
        assert isinstance(tissue, Monodomain)
        if section.correct_speed:
            messages.note(tissue.speeds.note())
        if warning := tissue.speeds.warning(may_correct=not _conducts_outside(case)):
            messages.warn(warning)
    if isinstance(tissue, Eikonal | ReactionEikonal):
        messages.note(tissue.arrivals.note())
        if crowded := tissue.arrivals.dropped_points.get("crowded"):
            messages.note(
                f"activation times: left out {crowded:,} points, since others are nearer to the same nodes"
            )
    return tissue


def _conducts_outside(case: Case) -> bool:
    section = case.electrophysiology
    return bool(section and section.model == "bidomain" and (section.bath or case.extracellular_stimulus))


def _tissue_model(
    case: Case,
    domain: Domain,
    settings: dict[str, Any],
    calcium: PrescribedCalcium | None,
    messages: Messages,
) -> Myocardium:
    """Build the tissue model that the case names. `settings` are the arguments that all four take."""
    section = case.electrophysiology
    assert section
    law = None
    if section.has_a_front:
        law = build_eikonal_law(section, settings["conductivity"], domain.given, case.mesh, messages)
    if section.model == "eikonal":
        return Eikonal(domain, law=law, calcium=calcium, **settings)
    stretch = section.stretch_current
    settings = settings | {
        "gates": section.gates,
        "stretch_current": StretchCurrent(**stretch.model_dump()) if stretch else None,
        "solver": load_preset(section.solver, section.physics).with_options(section.options),
    }
    if section.model == "reaction_eikonal":
        diffusion = section.eikonal.diffusion if section.eikonal else None
        return ReactionEikonal(domain, law=law, diffusion=diffusion, adaptive=section.adaptive, **settings)
    if section.model == "bidomain":
        return Bidomain(
            domain,
            ratios=section.ratios,
            bath=build_bath(case, domain),
            extracellular_stimuli=build_extracellular_stimuli(case, domain.given),
            capacitance=section.volume_capacitance,
            correct_speed=section.correct_speed,
            **settings,
        )
    return Monodomain(domain, adaptive=section.adaptive, correct_speed=section.correct_speed, **settings)
