"""The cell models of a case, and where each one holds."""

import numpy as np

from firecardiac.building.regions import Regional
from firecardiac.electrophysiology.membrane import CellMap
from firecardiac.electrophysiology.minimal import MinimalModel
from firecardiac.errors import located
from firecardiac.geometry.domain import Domain


def build_cells(regional: Regional, domain: Domain) -> CellMap:
    kinds = [(section.cell_type, tuple(sorted(section.cell.items()))) for section in regional.sections]
    distinct = list(dict.fromkeys(kinds))
    with located("electrophysiology.cell"):
        models = [MinimalModel(cell_type, dict(changes)) for cell_type, changes in distinct]
    by_cell = np.array([distinct.index(kind) for kind in kinds])[regional.part]
    return CellMap(models, lambda cells, points: by_cell[cells])
