"""Cross-element vectorisation of Firedrake's assembly loops.

The loops within one cell are too short for a compiler to vectorise, but every cell does the same work. So a
TSFC kernel is rewritten to process a batch of cells at once, one in each lane of a SIMD register. The kernels
are plain C with one assignment per line, so it is enough to change the types of their variables.

Firedrake still compiles the form, builds the loop and exchanges halos. Only the innermost step is replaced:
calling the kernel for each cell or facet, and adding its result to the tensor.
"""

import ctypes
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

import loopy
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2

from firecardiac.core.compiler import cache_folder, kernel, source_beside

_SIGNATURE = re.compile(r"^void (\w+)\((.*)\)$")
# loopy keeps the outcome of a comparison in an int8_t.
_DECLARATION = re.compile(r"^(\s*)(?:double|int8_t) (\w+)(\[[\d *]+\])?;$")
_ASSIGNMENT = re.compile(r"^(\s*)((\w+)(?:\[.*?\])?) = (.*);$")
_LITERAL_CAST = re.compile(r"\(double\) (\(-?[\d.]+(?:e[-+]?\d+)?\))")
# Vector types support +, −, × and ÷, but not calls, casts, comparisons or conditionals.
_BEYOND_ARITHMETIC = re.compile(r"[^\w\s.+\-*/()\[\]]|\w\(|\((double|bool|u?int\w*)\)")
# A variable's name, with an optional subscript that may contain one nested subscript.
_VARIABLE = re.compile(r"\b([A-Za-z_]\w*)(\[(?:[^\[\]]|\[[^\[\]]*\])*\])?")

LANES = 8
# The number of neighbouring cells or facets that are sorted into batches together.
_TILE = 1024
_UNKNOWN = 0xFFFF
# The kernels are already vectorised, so -O3 makes them no faster, and takes three times as long to compile.
_OPTIMISATION = ("-O2",)
_PRELUDE = f"#define LANES {LANES}\n{source_beside(__file__)}"


def vectorised(source: str, in_lanes: Sequence[bool]) -> str:
    """Rewrite a kernel's C source as a function named `element`, whose variables have the type `Lanes`.

    `in_lanes` says whether each argument differs between cells. Tables and indices never do.
    """
    varying: set[str] = set()
    lines = []
    for line in source.splitlines():
        if signature := _SIGNATURE.match(line):
            parameters = signature[2].split(", ")
            for index in (index for index, varies in enumerate(in_lanes) if varies):
                varying.add(parameters[index].split()[-1])
                parameters[index] = parameters[index].replace("double", "Lanes", 1)
            line = f"static void element({', '.join(parameters)})"
        elif declaration := _DECLARATION.match(line):
            varying.add(declaration[2])
            line = f"{declaration[1]}Lanes {declaration[2]}{declaration[3] or ''};"
        elif (assignment := _ASSIGNMENT.match(line)) and assignment[3] in varying:
            line = assignment[1] + _statement(assignment[2], assignment[4], varying)
        lines.append(line)
    return "\n".join(lines)


def _statement(target: str, value: str, varying: set[str]) -> str:
    value = _LITERAL_CAST.sub(r"\1", value)
    if not _BEYOND_ARITHMETIC.search(value):
        # Adding a zero vector broadcasts a scalar to all lanes.
        return f"{target} = (Lanes){{0}} + ({value});"

    def one_lane(variable: re.Match[str]) -> str:
        return f"{variable[0]}[lane]" if variable[1] in varying else variable[0]

    return f"{{ FOR_LANES {target}[lane] = {_VARIABLE.sub(one_lane, value)}; }}"


@cache
def _petsc() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def _kernel_text(loop: op2.Parloop) -> str:
    """Return the C source of a loop's kernel. Generating it takes seconds, so it is cached on disk."""

    def stored_or_generated() -> str:
        key = repr((loop.local_kernel.cache_key, metadata.version("loopy")))
        path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.c"
        with suppress(OSError):
            return path.read_text()
        text = loopy.generate_code_v2(loop.local_kernel.code).device_code()
        # If the folder cannot be written to, the compiler says so next.
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            # Write to a temporary name, since other jobs may be writing the same file.
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                file.write(text)
            os.replace(file.name, path)
        return text

    return loop.comm.bcast(stored_or_generated() if loop.comm.rank == 0 else None)


def _is_nodal(argument: Any) -> bool:
    is_plain = isinstance(argument, op2.DatParloopArg) and type(argument.map_) is op2.Map
    return is_plain and type(argument.data) is op2.Dat and argument.data.dtype == np.float64


def _is_facet_number(argument: Any) -> bool:
    return (
        isinstance(argument, op2.DatParloopArg) and argument.map_ is None and argument.data.dtype == np.uint32
    )


def can_batch(loop: op2.Parloop) -> bool:
    """Return whether a loop assembles a vector or an AIJ matrix from plain Functions and Constants."""
    output, *inputs = loop.arguments
    is_matrix = isinstance(output, op2.MatParloopArg) and not output.lgmaps and PETSc.IntType == np.int32
    known = (
        _is_nodal(each) or _is_facet_number(each) or isinstance(each, op2.GlobalParloopArg) for each in inputs
    )
    return (is_matrix or _is_nodal(output)) and all(known) and not loop.iterset._extruded


def _loop_text(arguments: list[Any]) -> str:
    """Return C code that gathers each batch's arguments, calls `element`, and scatters its result."""
    output, *inputs = arguments
    gathers = []
    passed = ["result"]
    for index, argument in enumerate(inputs, 1):
        size = argument.data.cdim
        if _is_nodal(argument):
            arity = argument.map_.arity
            gathers.append(f"Lanes in{index}[{arity * size}];")
            gathers.append(f"gather(in{index}, data[{index}], maps[{index}], {arity}, {size}, entities);")
            passed.append(f"in{index}")
        elif _is_facet_number(argument):
            passed.append(f"(const uint32_t *)data[{index}] + {size}L * entities[0]")
        else:
            passed.append(f"data[{index}]")
    if _is_nodal(output):
        shape = [output.map_.arity, output.data.cdim]
        scatter = "add_to_vector(result, data[0], maps[0]"
    else:
        sets = output.data.sparsity.dsets
        shape = [size for map_, own in zip(output.maps, sets) for size in (map_.arity, own.cdim)]
        scatter = "add_to_matrix(result, data[0]"
    return f"""
void assemble(long batches, const int *members, const int *counts, void **data, const int **maps)
{{
    for (long batch = 0; batch < batches; batch++) {{
        const int *entities = members + batch * LANES;
        {" ".join(gathers)}
        Lanes result[{np.prod(shape)}];
        memset(result, 0, sizeof result);
        element({", ".join(passed)});
        {scatter}, {", ".join(map(str, shape))}, entities, counts[batch]);
    }}
}}
"""


def _in_batches(entities: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group entities of the same kind into rows of LANES, and return the rows and their true lengths.

    A short row is padded by repeating its last entity.
    """
    order = np.argsort(kinds, kind="stable")
    _, firsts, sizes = np.unique(kinds[order], return_index=True, return_counts=True)
    starts = np.concatenate([np.arange(first, first + size, LANES) for first, size in zip(firsts, sizes)])
    counts = np.diff(starts, append=len(entities))
    places = starts[:, None] + np.minimum(np.arange(LANES), counts[:, None] - 1)
    return entities[order][places].astype(np.int32), counts.astype(np.int32)


class _MatrixTarget:
    """The data with which a loop over this many `entities` adds to one block of a matrix."""

    def __init__(self, argument: op2.MatParloopArg, entities: int) -> None:
        self.block = block = argument.data
        whole = getattr(block, "_parent", block)
        self._numbers = []
        for side, numbering in enumerate(whole.handle.getLGMap()):
            numbers = numbering.indices
            if whole is not block:
                numbers = numbers[whole.sparsity.dsets[side].local_ises[(block._i, block._j)[side]].indices]
            self._numbers.append(numbers[:: block.sparsity.dsets[side].cdim].astype(np.int32))
        self._matrix = whole.handle
        self._maps = [map_._kernel_args_[0] for map_ in argument.maps]
        row_map, column_map = argument.maps
        self._places = np.full((entities, row_map.arity, column_map.arity), _UNKNOWN, dtype=np.uint16)

    def fields(self, first_entity: int) -> np.ndarray:
        """Return the struct Matrix of batches.c, as an array of 64-bit integers."""
        matrix = self._matrix
        arrays = [ctypes.c_void_p() for _ in range(3)]
        own = ctypes.c_void_p(matrix.getDiagonalBlock().handle)
        if code := _petsc().MatSeqAIJGetCSRAndMemType(own, *map(ctypes.byref, arrays), None):
            raise PETSc.Error(code)
        return np.array(
            [
                matrix.handle,
                ctypes.cast(_petsc().MatSetValues, ctypes.c_void_p).value,
                *(array.value or 0 for array in arrays),
                *matrix.getOwnershipRange(),
                matrix.getOwnershipRangeColumn()[0],
                *self._maps,
                *(numbers.ctypes.data for numbers in self._numbers),
                self._places[first_entity:].ctypes.data,
                0,
            ],
            dtype=np.int64,
        )


class BatchedLoop:
    """A vectorised replacement for the `_compute` method of a PyOP2 loop that satisfies `can_batch`."""

    def __init__(self, loop: op2.Parloop) -> None:
        # Firedrake puts each new tensor into this list.
        self._arguments = arguments = loop.arguments
        self._set = loop.iterset
        in_lanes = [True, *map(_is_nodal, arguments[1:])]
        source = _PRELUDE + vectorised(_kernel_text(loop), in_lanes) + _loop_text(arguments)
        self._assemble: Callable[..., None] = kernel(source, "assemble", _OPTIMISATION)
        self._maps = np.array([each.map_._kernel_args_[0] if _is_nodal(each) else 0 for each in arguments])
        self._batches: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self._target: _MatrixTarget | None = None

    def _batches_of(self, offset: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        if (offset, size) not in self._batches:
            entities = np.arange(offset, offset + size)
            if isinstance(self._set, op2.Subset):
                entities = self._set.indices[entities]
            # Facets are numbered in no useful order. Sorting them by their nodes improves cache locality.
            coordinates = next(filter(_is_nodal, self._arguments[1:]), None)
            if coordinates is not None:
                nodes = coordinates.map_.values_with_halo[entities]
                entities = entities[np.argsort(nodes.max(axis=1), kind="stable")]
            # Facets in a batch must have the same local facet number, which selects the basis tables.
            kinds = np.arange(size) // _TILE
            for argument in filter(_is_facet_number, self._arguments):
                for places in argument.data._data[entities].reshape(size, -1).T:
                    kinds = 8 * kinds + places
            self._batches[offset, size] = _in_batches(entities, kinds)
        return self._batches[offset, size]

    def __call__(self, part: Any) -> None:
        if not part.size:
            return
        members, counts = self._batches_of(part.offset, part.size)
        data = np.array([argument._kernel_args_[0] for argument in self._arguments])
        output = self._arguments[0]
        if not isinstance(output, op2.MatParloopArg):
            return self._assemble(len(counts), members, counts, data, self._maps)
        if self._target is None or self._target.block is not output.data:
            self._target = _MatrixTarget(output, self._set.size)
        fields = self._target.fields(part.offset)
        data[0] = fields.ctypes.data
        self._assemble(len(counts), members, counts, data, self._maps)
        if fields[-1]:
            raise PETSc.Error(int(fields[-1]))
