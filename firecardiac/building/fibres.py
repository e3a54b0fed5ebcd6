"""The fibres of a case."""

import numpy as np

from firecardiac.case.schema import Case
from firecardiac.errors import InputError, located
from firecardiac.geometry.domain import Domain
from firecardiac.geometry.fibres import Fibres, StoredFibres, UniformFibres
from firecardiac.geometry.landmarks import as_point
from firecardiac.geometry.laplace import rule_fibres
from firecardiac.geometry.readers.attachments import fibre_vectors, has_fibres
from firecardiac.geometry.units import millimetres_in, unit_of
from firecardiac.parallel import on_root


def build_fibres(case: Case, domain: Domain, warnings: list[str]) -> Fibres:
    """By default: the mesh's own; failing those, 60° to −60° through a ventricle's wall; failing that, along
    x.
    """
    section, mesh = case.fibres, domain.data
    if section.given("file", "field", "sheet_field") or (
        has_fibres(mesh) and not section.given("angles", "direction")
    ):
        scale = millimetres_in(unit_of(case.mesh.file or "", case.mesh.unit))
        with located("fibres"):
            vectors = on_root(
                domain.comm,
                lambda: fibre_vectors(mesh, section.file, scale, section.field, section.sheet_field),
            )
            stored = StoredFibres(mesh, *vectors)
        if stored.repaired:
            warnings.append(
                f"{stored.repaired} fibre vectors were zero or NaN, and took a neighbour's direction."
            )
        return stored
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
        return rule_fibres(
            domain,
            section.angles or (60.0, -60.0),
            section.sheet_angles,
            section.long_axis,
            section.laplace == "mixed",
        )
