"""The [electrophysiology.eikonal] and [purkinje] sections."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self, cast

from pydantic import Field, field_validator, model_validator

from firecardiac.case.schema.mesh import TissueSelection, Unit
from firecardiac.case.schema.section import FilePath, Name, NonNegative, Point, Positive, Section
from firecardiac.electrophysiology.purkinje.tree import BUNDLES

# The shortest plausible cycle length, in ms.
SHORTEST_BEAT = 20.0
Share = Annotated[float, Field(ge=0, le=1)]


class TimesSection(Section):
    """Prescribed activation times for an eikonal model.

    Attributes:
        file: A table, a mesh file or a run's folder that holds the times. By default, the mesh holds them.
        field: The name of the column or point array of the times.
        unit: The unit of the file's coordinates.
        start: The time in ms from which the activation times are counted.
        period: The time between beats in ms, or None for a single beat.
        missing: The values that mark a point without an activation time.
    """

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


class SitesSection(Section):
    """Sites of earliest activation, which need not lie on nodes of the mesh.

    Attributes:
        points: Their positions, in mm.
        times: The time at which each starts a wavefront, in ms.
        period: The time between beats in ms, or None for a single beat.
    """

    points: Annotated[list[Point], Field(min_length=1)]
    times: list[NonNegative]
    period: Annotated[float, Field(ge=SHORTEST_BEAT)] | None = None

    @model_validator(mode="after")
    def _a_time_for_each(self) -> Self:
        if len(self.times) != len(self.points):
            raise ValueError(
                f"has {len(self.points)} points and {len(self.times)} times. Give a time for each point"
            )
        return self


class EikonalSection(Section):
    """The settings of the eikonal and reaction-eikonal models.

    Attributes:
        speeds: The conduction velocities in mm/ms along the fibre, the sheet and the normal, or along and
            across the fibre. By default, they are those of the resolved monodomain model.
        feedback: Whether the velocities change with strain and stress, as the diffusivity does.
        refractory: The time in ms before a node can be activated again.
        diffusion: Whether diffusion smooths repolarisation in the reaction-eikonal model.
        times: Prescribed activation times.
        sites: Sites of earliest activation.
    """

    speeds: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    feedback: bool = True
    refractory: Annotated[float, Field(ge=20)] = 250.0
    diffusion: bool | None = None
    times: TimesSection | None = None
    sites: SitesSection | None = None

    @field_validator("times", mode="before")
    @classmethod
    def _a_name_is_a_file(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value


class RootSection(Section):
    """The point at which a fascicle joins the endocardial Purkinje network.

    Attributes:
        name: The name of the fascicle's branch.
        on: The surface: "lv", "rv" for the right ventricle's free wall, or "rv_septum".
        apicobasal: The apicobasal coordinate, from 0 at the apex to 1 at the base.
        rotational: The angle about the long axis in degrees, from mid-septum through the anterior wall.
        point: A position in mm, in place of those two coordinates.
        delay: A delay in ms, added to the travel time along the fascicle.
    """

    name: Name
    on: Literal["lv", "rv", "rv_septum"] = "lv"
    apicobasal: Share = 0.5
    rotational: float = 0.0
    point: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None
    delay: NonNegative = 0.0


class BlockSection(TissueSelection):
    """A conduction block in the Purkinje network: in a branch, in a selection, or where the two overlap.

    The block is complete, unless a `delay` in ms is given.
    """

    branch: str | int | None = None
    delay: Positive | None = None

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if not self.given("branch", "box", "sphere", "where"):
            raise ValueError("say what is blocked, with branch, box, sphere or where")
        return self


class PurkinjeSection(Section):
    """A Purkinje network, grown or read from a file, and the pacing of its His bundle.

    Attributes:
        seed: The random seed of a grown network.
        spacing: The minimum distance between a grown network's Purkinje-muscle junctions, in mm.
        reach: The highest apicobasal coordinate of those junctions.
        roots: The points at which a grown network's fascicles meet the endocardium.
        file: A file that holds a network, in place of a grown one.
        unit: The file's unit of length.
        his: A point near the root of the file's network, or a point for each of its trees.
        join: The distance in mm within which separate parts of the file's network are joined.
        speed: The conduction velocity, in mm/ms.
        anterograde: A junction's delay into the muscle, in ms.
        retrograde: A junction's delay out of the muscle, in ms.
        refractory: The network's refractory period, in ms.
        radius: The distance in mm within which a junction activates the muscle.
        start: The time at which the His bundle is first paced, in ms.
        period: The time between beats in ms, or None for a single beat.
        count: The number of beats, or None for no limit. With 0, the His bundle is not paced.
        blocks: The conduction blocks.
    """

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
        """The points of `his` as a list, whether the case gives one, several or none."""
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
