"""The members of a sweep, which are the runs on a grid of case keys, and the table of their results.

A member's name includes the checksums of its input files. Members that an earlier release named without them
are reused as long as their results match the current files.
"""

import csv
import hashlib
import io
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product, takewhile
from pathlib import Path
from typing import Any

from firecardiac.case.build.mesh import build_mesh
from firecardiac.case.identity import A_FILE, changed_keys, file_checksums, input_files
from firecardiac.case.loading import CaseLike, load_case, parse_value
from firecardiac.case.schema.case import Case
from firecardiac.case.writing import to_toml, toml_value
from firecardiac.core.files import list_arrays, write_atomically
from firecardiac.core.subprocesses import Crash, isolated
from firecardiac.core.text import read_text
from firecardiac.errors import InputError, located
from firecardiac.models.plugins import source_checksum
from firecardiac.output.folder import RunFolder
from firecardiac.output.results import Results
from firecardiac.output.stored_inputs import holds_mesh
from firecardiac.workflows.api import prepared

MAX_MEMBERS = 10_000
Row = dict[str, Any]


def still_current(runs: Mapping[Path, Case]) -> set[Path]:
    """Return the folders that hold no results yet, or results from their case's current input files."""

    def sift() -> set[Path]:
        import mpi4py

        # A parallel h5py would start MPI, and this may be a login node.
        mpi4py.rc.initialize = False
        return {folder for folder, case in runs.items() if _is_current(RunFolder(folder), case)}

    with suppress(Crash):
        return isolated(sift) if runs else set()
    return set()


def _is_current(folder: RunFolder, case: Case) -> bool:
    if not folder.summary.exists():
        return True
    with suppress(InputError):
        if "files" in (summary := Results(folder.path).summary):
            return summary["files"] == file_checksums(case)
        arrays, about = list_arrays(folder.checkpoint)
        if any(str(old).startswith(A_FILE) for old, _ in changed_keys(about["model"], case).values()):
            return False
        compares_mesh = case.mesh.file and not case.mesh.refine
        if compares_mesh and not holds_mesh(arrays, build_mesh(case.mesh)):
            return False
        # For any other file, only the modification time is available.
        undecided = [
            path
            for key, paths in input_files(case).items()
            if key.startswith("fibres.") or (key.startswith("mesh.") and not compares_mesh)
            for path in paths
        ]
        return all(path.stat().st_mtime <= folder.case.stat().st_mtime for path in undecided)
    return False


def parse_axis(text: str) -> tuple[str, list[Any]]:
    """Parse KEY=A,B,... into a dotted case key and its values."""
    key, equals, listed = text.partition("=")
    if not equals or not listed.strip():
        raise InputError(f"--vary {text}: write KEY=VALUE,VALUE, such as mechanics.zeta=0.025,0.25")
    values = parse_value(f"[{listed}]")
    if not isinstance(values, list):
        values = [parse_value(item) for item in listed.split(",")]
    return key.strip(), values


@dataclass(frozen=True)
class Member:
    """One run of a sweep.

    Attributes:
        settings: Its value on each axis of the grid.
        text: Its complete case, as TOML.
        root: The sweep's folder.
        files: The `file_checksums` of its case.
    """

    settings: dict[str, Any]
    text: str
    root: Path
    files: Mapping[str, str] | None = None

    @property
    def name(self) -> str:
        """The member's name. It ends in a checksum of `text`, so different cases never share results."""
        words = [f"{key.rpartition('.')[2]}-{value}" for key, value in self.settings.items()]
        readable = re.sub(r"[^A-Za-z0-9._-]+", "", "_".join(words))[:80]
        return f"{readable}_{hashlib.sha256(self.text.encode()).hexdigest()[:8]}"

    @property
    def case_file(self) -> Path:
        """The path of the member's case file."""
        return self.root / "cases" / f"{self.name}.toml"

    @property
    def folder(self) -> Path:
        """The member's results folder."""
        return self.root / "runs" / self.name

    def summary(self) -> dict[str, Any]:
        """Return the content of the member's summary.json, or only a status if it has none yet."""
        if not (self.folder / "summary.json").exists():
            return {"status": "not started"}
        try:
            summary = Results(self.folder).summary
        except InputError:
            # Resuming rewrites the summary.
            return {"status": "summary unreadable"}
        used = summary.get("files", self.files or {})
        if self.files is not None and used != self.files:
            keys = ", ".join(key for key in {**used, **self.files} if used.get(key) != self.files.get(key))
            raise InputError(
                f"{self.folder}: was run while {keys} had other contents, as if edited while the job waited. "
                "Move that folder away, and repeat the sweep."
            )
        return summary

    def write_case(self) -> None:
        """Write `text` to `case_file`."""
        self.case_file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.case_file, self.text)


def _law_comments(case: Case) -> str:
    return "".join(
        f"# The law '{law.case_name()}' is from a file with checksum {source_checksum(law)}.\n"
        for law in case.named_laws()
        if not law.__module__.startswith("firecardiac.")
    )


def _file_comments(files: Mapping[str, str]) -> str:
    named = {key: checksum for key, checksum in files.items() if not key.startswith("the law ")}
    return "".join(f"# The checksum of {key!r} is {checksum}.\n" for key, checksum in named.items())


def _written_texts(root: Path) -> dict[str, str]:
    """Map each of a sweep's case files, as this release would write it, to its text on disk.

    A release may add keys or reorder them. This lets a sweep from an earlier release keep its members' names.
    """
    texts = {}
    for path in (root / "cases").glob("*.toml"):
        with suppress(InputError):
            text = read_text(path)
            comments = takewhile(lambda line: line.startswith("#"), text.splitlines(keepends=True))
            texts["".join(comments) + to_toml(load_case(path).to_dict())] = text
    return texts


def _named_members(cases: Sequence[tuple[dict[str, Any], Case]], root: Path) -> list[Member]:
    """Make a member from each pair of settings and case. Checksums go in comments, and so in its name."""
    written = _written_texts(root)
    members = []
    earlier = {}
    for settings, case in cases:
        with located(_in_words(settings)):
            files = file_checksums(case)
        laws, keys = _law_comments(case), to_toml(case.to_dict())
        text = laws + _file_comments(files) + keys
        members.append(Member(settings, written.get(text, text), root, files))
        if text not in written and laws + keys in written:
            earlier[len(members) - 1] = Member(settings, written[laws + keys], root, files)
    current = still_current({member.folder: cases[index][1] for index, member in earlier.items()})
    for index, member in earlier.items():
        if member.folder in current:
            members[index] = member
    return list({member.name: member for member in members}.values())


def _in_words(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def members_of(
    case: CaseLike, overrides: Mapping[str, Any], axes: Sequence[tuple[str, list[Any]]], root: Path
) -> list[Member]:
    """Return the members of a sweep, after checking the case of every one.

    Args:
        case: The base case.
        overrides: Changes to dotted case keys that apply to every member.
        axes: The dotted key and the values of each axis. The key `solver` takes presets.
        root: The sweep's folder.
    """
    keys = [key for key, _ in axes]
    if len(set(keys)) < len(keys) or not 0 < math.prod(len(values) for _, values in axes) <= MAX_MEMBERS:
        raise InputError(
            f"--vary: name each key once, and keep the grid between 1 and {MAX_MEMBERS:,} members."
        )
    return members_with(
        case, overrides, [dict(zip(keys, own)) for own in product(*(own for _, own in axes))], root
    )


def members_with(
    case: CaseLike, overrides: Mapping[str, Any], design: Sequence[dict[str, Any]], root: Path
) -> list[Member]:
    """Return a member for each of a design's settings. The other arguments are as for `members_of`."""
    cases = []
    for settings in design:
        changes = {key: value for key, value in settings.items() if key != "solver"}
        with located(_in_words(settings)):
            cases.append((settings, prepared(case, {**overrides, **changes}, settings.get("solver"))))
    # A sweep begun by release 0.1.0 keeps that release's default ζ, so that its members keep their names.
    if (root / "runs").is_dir():
        stored = _named_members([(settings, _with_first_zeta(own)) for settings, own in cases], root)
        if any(map(_began_with_first_release, stored)):
            return stored
    return _named_members(cases, root)


def _with_first_zeta(case: Case) -> Case:
    is_automatic = case.mechanics and case.mechanics.zeta == "auto"
    return load_case(case, {"mechanics.zeta": 0.025}) if is_automatic else case


def _began_with_first_release(member: Member) -> bool:
    summary = member.summary()
    return "versions" in summary and summary.get("began_with", "0.1.0") == "0.1.0"


def _numbers(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        value = dict(zip("xyz", value))
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _numbers(item, f"{key}.{name}" if key else name)
    elif value is None or isinstance(value, int | float):
        yield key, value


def collect(members: Sequence[Member]) -> list[Row]:
    """Return a row for each member, with its settings, its status and every number in its summary."""
    rows = []
    for member in members:
        summary = member.summary()
        figures = _numbers(
            {key: value for key, value in summary.items() if key not in ("format", "mesh", "files")}
        )
        rows.append({"member": member.name, **member.settings, "status": summary["status"], **dict(figures)})
    return rows


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict | bool):
        return toml_value(value)
    # A spreadsheet would take these for formulas.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def write_table(rows: Sequence[Row], root: Path) -> None:
    """Write table.csv and table.json."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    # Text is quoted, so that no separator or line end inside a name can start a cell.
    is_awkward = any(re.search(r"[;\t\r]", f"{key}{value}") for row in rows for key, value in row.items())
    quoting: Any = csv.QUOTE_NONNUMERIC if is_awkward else csv.QUOTE_MINIMAL
    writer = csv.writer(text, lineterminator="\n", quoting=quoting)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    write_atomically(root / "table.csv", text.getvalue())
    write_atomically(root / "table.json", json.dumps({"format": 1, "rows": rows}, indent=2))
