"""The electrophysiology of a case."""

from operator import attrgetter
from firecardiac.building.regions import Regional
from firecardiac.building.cells import build_cells
from firecardiac.building.mesh import indicator
from firecardiac.case.schema import Case
from firecardiac.electrophysiology.conductivity import Conductivity
from firecardiac.electrophysiology.minimal import MinimalModel
from firecardiac.electrophysiology.monodomain import Monodomain
from firecardiac.electrophysiology.resolution import coarseness_warning
from firecardiac.electrophysiology.stimulus import Stimulus
from firecardiac.errors import located
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Fibres
from firecardiac.solvers.presets import load_preset

# The upstroke of the minimal model lasts about this long, in ms.
LONGEST_STEP = 0.1


def build_electrophysiology(case: Case, domain: Domain, fibres: Fibres, warnings: list[str]) -> Monodomain:
    section = case.electrophysiology
    assert section
    stimuli = []
    for index, pulse in enumerate(case.stimulus):
        with located(f"stimulus.{index}"):
            inside = indicator(pulse, domain.data)
        stimuli.append(
            Stimulus(
                inside, pulse.start, pulse.duration, pulse.amplitude, pulse.period, pulse.count, pulse.on
            )
        )
    regional = Regional(case, domain.data, "electrophysiology")
    constants = {key: regional(attrgetter(key)) for key in ("D0", "D1", "D2", "fibre_gain")}
    conductivity = Conductivity(**constants, floor=section.indefinite == "floor")

    if not stimuli:
        warnings.append("there is no [[stimulus]], so the tissue will stay at rest.")
    elif warning := coarseness_warning(domain.data, conductivity.D0, section.edge_divisions, section.gates):
        warnings.append(warning)
    if section.dt > LONGEST_STEP:
        warnings.append(f"electrophysiology.dt is too long for the upstroke; use {LONGEST_STEP} ms or less.")
    return Monodomain(
        domain,
        fibres=fibres,
        conductivity=conductivity,
        cells=build_cells(regional, domain),
        stimuli=stimuli,
        dt=section.dt,
        divisions=section.edge_divisions,
        gates=section.gates,
        chi=section.chi,
        threshold=section.activation_threshold,
        solver=load_preset(section.solver, "electrophysiology").with_options(section.options),
    )
