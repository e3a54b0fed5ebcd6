"""Rewrite a kernel of TSFC's so that it takes several cells at once, one in each lane of a SIMD register.

The loops within one cell are too short for a compiler to vectorise. Across cells the work is the same in
every lane. The kernels are plain C with one assignment a line, so it is enough to change the types of their
variables.
"""

import re
from collections.abc import Sequence

_SIGNATURE = re.compile(r"^void (\w+)\((.*)\)$")
# loopy keeps the outcome of a comparison in an int8_t.
_DECLARATION = re.compile(r"^(\s*)(?:double|int8_t) (\w+)(\[[\d *]+\])?;$")
_ASSIGNMENT = re.compile(r"^(\s*)((\w+)(?:\[.*?\])?) = (.*);$")
_LITERAL_CAST = re.compile(r"\(double\) (\(-?[\d.]+(?:e[-+]?\d+)?\))")
# Vector types have +, −, × and ÷, but no calls, casts, comparisons or choices.
_BEYOND_ARITHMETIC = re.compile(r"[^\w\s.+\-*/()\[\]]|\w\(|\((double|bool|u?int\w*)\)")
# A name, with a subscript that may hold one more.
_VARIABLE = re.compile(r"\b([A-Za-z_]\w*)(\[(?:[^\[\]]|\[[^\[\]]*\])*\])?")


def vectorised(source: str, in_lanes: Sequence[bool]) -> str:
    """The same function under the name `element`, for variables of the C type `Lanes`.

    `in_lanes` says of each argument whether it differs between the cells. Tables and indices never do.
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
        # Adding a vector spreads a scalar over the lanes.
        return f"{target} = (Lanes){{0}} + ({value});"

    def one_lane(variable: re.Match[str]) -> str:
        return f"{variable[0]}[lane]" if variable[1] in varying else variable[0]

    return f"{{ FOR_LANES {target}[lane] = {_VARIABLE.sub(one_lane, value)}; }}"
