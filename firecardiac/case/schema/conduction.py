"""The tables [electrophysiology.eikonal] and [purkinje]."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self, cast

from pydantic import Field, field_validator, model_validator

from firecardiac.case.schema.mesh import TissueSelection, Unit
from firecardiac.case.schema.section import FilePath, Name, NonNegative, Point, Positive, Section
from firecardiac.electrophysiology.purkinje.tree import BUNDLES

# In ms.
SHORTEST_BEAT = 20.0
Share = Annotated[float, Field(ge=0, le=1)]


class TimesSection(Section):
    """Activation times in ms after `start`, from a `file` or from a `field` of it or of the mesh."""

    file: FilePath | None = None
    field: Name | None = None
    unit: Unit | None = None
    start: NonNegative = 0.0
    period: Positive | None = None
    missing: list[float] | None = None

    @field_validator("period")
    @classmethod
    def _is_in_milliseconds(cls, period: float | None) -> float | None:
        if period is not None and period < SHORTEST_BEAT:
            raise ValueError(f"{period:g} ms is shorter than any heart's cycle. Give it in ms, such as 800")
        return period

    @field_validator("file")
    @classmethod
    def _a_run_stands_for_its_maps(cls, name: str | None) -> str | None:
        return str(Path(name, "fields", "maps.h5")) if name and Path(name).is_dir() else name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.given("file", "field"):
            raise ValueError("give a file, or the field of the mesh that holds the times")
        return self


class EikonalSection(Section):
    """The front of the two eikonal models. Speeds are in mm/ms along the fibre, sheet and normal."""

    speeds: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    feedback: bool = True
    refractory: Annotated[float, Field(ge=20)] = 250.0
    diffusion: bool | None = None
    times: TimesSection | None = None

    @field_validator("times", mode="before")
    @classmethod
    def _a_name_is_a_file(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value


class RootSection(Section):
    """Where a fascicle meets the network: at a point, or by ventricular coordinates in degrees."""

    name: Name
    on: Literal["lv", "rv", "rv_septum"] = "lv"
    apicobasal: Share = 0.5
    rotational: float = 0.0
    point: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None
    delay: NonNegative = 0.0


class BlockSection(TissueSelection):
    """A branch, a place or their overlap, where the tree is cut, or else slowed by a `delay` in ms."""

    branch: str | int | None = None
    delay: Positive | None = None

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if not self.given("branch", "box", "sphere", "where"):
            raise ValueError("say what is blocked, with branch, box, sphere or where")
        return self


class PurkinjeSection(Section):
    """A tree that is grown, or read from a `file`; how it conducts; and the pacing of its His bundle."""

    seed: Annotated[int, Field(ge=0)] = 0
    spacing: Annotated[float, Field(ge=0.3)] = 6.0
    reach: Share = 1.0
    roots: Annotated[list[RootSection], Field(min_length=1)] | None = None
    file: FilePath | None = None
    unit: Unit | None = None
    his: Annotated[
        Point | Annotated[list[Point], Field(min_length=1)] | None, Field(union_mode="left_to_right")
    ] = None
    join: NonNegative | None = None
    speed: Positive = 2.0
    anterograde: NonNegative = 8.0
    retrograde: NonNegative = 3.0
    refractory: Annotated[float, Field(ge=20)] = 250.0
    radius: Positive = 2.0
    start: NonNegative = 0.0
    period: Annotated[float, Field(ge=20)] | None = None
    count: Annotated[int, Field(ge=0)] | None = None
    blocks: list[BlockSection] = []

    @property
    def his_points(self) -> list[list[float]]:
        """`his`, whether it is one point, several or none."""
        return (
            [cast(list[float], self.his)]
            if self.his and isinstance(self.his[0], float)
            else cast(list, self.his or [])
        )

    @field_validator("blocks", mode="before")
    @classmethod
    def _a_name_is_a_branch(cls, blocks: object) -> object:
        if isinstance(blocks, str):
            blocks = [blocks]
        if not isinstance(blocks, list):
            return blocks
        return [{"branch": block} if isinstance(block, str | int) else block for block in blocks]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.count and self.count > 1 and self.period is None:
            raise ValueError("count needs a period")
        if not self.file and self.given("unit", "his", "join"):
            raise ValueError("unit, his and join go with file")
        if self.anterograde + self.retrograde >= self.refractory:
            raise ValueError("anterograde and retrograde together must be shorter than refractory")
        for name, count in Counter([*BUNDLES, *(root.name.lower() for root in self.roots or ())]).items():
            if count > 1:
                raise ValueError(f"roots: two branches are named '{name}'; rename one")
        return self
