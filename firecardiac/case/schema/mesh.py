"""The [mesh] and [fibres] sections, and the keys that select a part of the tissue."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from firecardiac.anatomy.body_axes import into_body
from firecardiac.case.schema.formula import Formula
from firecardiac.case.schema.section import FilePath, Pair, Point, Positive, Section, Tags, Toml, beside_case

# A spheroid's short and long radii, in mm.
Radii = Annotated[list[Positive], Field(min_length=2, max_length=2)]
Unit = Literal["m", "cm", "mm", "um", "µm", "μm"]
VENTRICLE_SHAPES = ("ellipsoid", "biventricle")
_SURFACE_SUFFIXES = (
    *(".stl", ".obj", ".ply", ".vtp", ".pvtp", ".vtk", ".vtu", ".pvtu"),
    *(".mesh", ".meshb", ".surf", ".sur", ".tri"),
)


def _scanner_axes(code: str) -> str:
    into_body(code)
    return code.lower()


# Three letters, such as lps, that say where x, y and z point in the body.
ScannerAxes = Annotated[str, AfterValidator(_scanner_axes)]


def is_surface_file(value: object) -> bool:
    """Return whether a value of mesh.boundaries is a file name and not a tag, judging by its suffix."""
    return isinstance(value, str) and value.lower().endswith(_SURFACE_SUFFIXES)


class MeshSection(Section):
    """The [mesh] section: a file in some `unit`, or a built-in shape in mm."""

    file: FilePath | None = None
    shape: Literal["box", "ellipsoid", "biventricle"] | None = None
    unit: Unit | None = None
    boundary_file: FilePath | None = None
    tag_array: str | None = None
    keep: Tags = None
    drop_loose_cells: bool = False
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    spacing: Positive | None = None
    endo_radii: Radii = [7.0, 17.0]
    epi_radii: Radii = [10.0, 20.0]
    base_height: float = 5.0
    rv_width: Positive | None = None
    rv_wall: Positive | None = None
    refine: Annotated[int, Field(ge=0, le=8)] = 0
    boundaries: dict[str, Tags] = {}
    axes: ScannerAxes | None = None
    septum: Annotated[list[float], Field(min_length=3, max_length=3)] | None = None

    @field_validator("boundaries")
    @classmethod
    def _find_surface_files(cls, names: dict[str, Toml], info: ValidationInfo) -> dict[str, Toml]:
        return {
            name: beside_case(value, info) if is_surface_file(value) else value
            for name, value in names.items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_one_of("file", "shape")
        has_surfaces = any(is_surface_file(value) for value in self.boundaries.values())
        from_files = self.given("boundary_file", "tag_array", "keep") or has_surfaces
        if self.shape and (from_files or self.unit not in (None, "mm")):
            raise ValueError(
                "a shape is in mm and has its own boundaries; units, keep and surface files go with file"
            )
        if self.septum and not any(self.septum):
            raise ValueError("septum cannot be the zero vector")
        if self.drop_loose_cells and self.keep is None:
            raise ValueError("drop_loose_cells goes with keep. Give the cell tags to keep, or remove it")
        if self.shape and self.spacing is None:
            raise ValueError("a shape needs spacing, the length of a cell's edge")
        if self.file and self.spacing is not None:
            raise ValueError(
                "spacing is for shapes; refine a file's mesh with mesh.refine or electrophysiology.refine"
            )
        if (self.shape == "box") != (self.size is not None):
            raise ValueError('size = [x, y] or [x, y, z] goes with shape = "box", and only with it')
        if self.shape in VENTRICLE_SHAPES:
            if not all(inner < outer for inner, outer in zip(self.endo_radii, self.epi_radii)):
                raise ValueError("both epi_radii must exceed the endo_radii")
            if abs(self.base_height) >= self.endo_radii[1]:
                raise ValueError("base_height must cut the cavity: keep it below the long endo radius")
        return self


class FibresSection(Section):
    """The [fibres] section: rule-based fibres, a uniform direction, or vectors from a file.

    The rule's angles are in degrees, on the endocardium and on the epicardium.
    """

    angles: Pair | None = None
    sheet_angles: Pair = [0.0, 0.0]
    direction: Point | None = None
    sheet: Point | None = None
    file: FilePath | None = None
    field: str | None = None
    sheet_file: FilePath | None = None
    sheet_field: str | None = None
    sheet_is_normal: bool = False
    keep_signs: bool = False
    long_axis: Point | None = None
    laplace: Literal["primal", "mixed", "quadratic"] = "primal"
    rv_angles: Pair | None = None
    along: Literal["axis", "wall"] = "axis"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = self.given("angles", "direction")
        if self.given("file", "field", "sheet_file", "sheet_field"):
            sources.append("file")
        if len(sources) > 1:
            raise ValueError("give only one of angles, direction, and a file or field")
        for key in self.given("direction", "sheet", "long_axis"):
            if not any(getattr(self, key)):
                raise ValueError(f"{key} cannot be the zero vector")
        if self.sheet and not self.direction:
            raise ValueError("sheet goes with direction; with angles, use sheet_angles")
        return self


class Sphere(Section):
    """A solid ball, or in 2D a disc, in mm."""

    centre: Point
    radius: Positive


class TissueSelection(Section):
    """A part of the tissue, selected by a box, a sphere or a formula, or by their intersection."""

    box: Annotated[list[Point], Field(min_length=2, max_length=2)] | None = None
    sphere: Sphere | None = None
    where: str | None = None

    @model_validator(mode="after")
    def _well_formed(self) -> Self:
        if self.box:
            lowest, highest = self.box
            is_inside_out = any(low > high for low, high in zip(lowest, highest))
            if len(lowest) != len(highest) or is_inside_out:
                raise ValueError("box is [lowest corner, highest corner], with as many coordinates in each")
        if self.where and "t" in Formula(self.where).variables:
            raise ValueError("where is a condition on x, y and z, not on t")
        return self
