"""The fibres of a case."""

import numpy as np

from firecardiac.case.geometry import FibresSection
from firecardiac.errors import InputError, located
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Fibres, UniformFibres
from firecardiac.geometry.landmarks import as_point
from firecardiac.geometry.laplace import rule_fibres


def build_fibres(section: FibresSection, domain: Domain) -> Fibres:
    """By default, fibres turn from 60° to −60° through a ventricle's wall, and lie along x elsewhere."""
    mesh = domain.data
    for key in section.given("direction", "sheet", "long_axis"):
        with located(f"fibres.{key}"):
            as_point(mesh, getattr(section, key))
    if section.direction:
        if section.sheet and np.linalg.matrix_rank([section.direction, section.sheet]) < 2:
            raise InputError("fibres.sheet: is parallel to the direction; give one across it.")
        return UniformFibres(section.direction, section.sheet)
    if section.angles is None and not mesh.has("endo", "epi"):
        return UniformFibres(np.eye(mesh.dimension)[0].tolist())
    with located("fibres.angles"):
        return rule_fibres(domain, section.angles or (60.0, -60.0), section.sheet_angles, section.long_axis, section.laplace == "mixed")
