"""The site profile, which holds the settings of one cluster. docs/reference/sites.md describes its keys."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from firecardiac.case.loading import read_toml, validated
from firecardiac.case.schema.section import FilePath, Section, Toml
from firecardiac.core.signals import seconds_in
from firecardiac.errors import located


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("cannot hold a line break or a control character")
    return text


def _directive_value(text: str) -> str:
    # Each scheduler parses its directives with its own quoting rules, so allow only values that need none.
    is_plain = text.isascii() and all(character.isalnum() or character in "_-.,@+:/" for character in text)
    if not text or not is_plain or text.startswith("-"):
        raise ValueError("may hold only letters, digits and _ - . , @ + : /")
    return text


Line = Annotated[str, AfterValidator(_one_line)]
Word = Annotated[str, AfterValidator(_directive_value)]
Count = Annotated[int, Field(ge=1)]


class Site(Section):
    """A job's scheduler, resources and environment.

    `ranks` is the total over all nodes, and `memory_gib` is the memory of each node.
    """

    format: Literal[1] = 1
    scheduler: Literal["slurm", "pbs"] = "slurm"
    account: Word | None = None
    partition: Word | None = None
    qos: Word | None = None
    nodes: Count = 1
    ranks: Count = 1
    time: str = "12:00:00"
    memory_gib: Count | None = None
    warning_seconds: Annotated[int, Field(ge=1, le=65535)] = 300
    max_requeues: Annotated[int, Field(ge=0)] = 100
    # Slurm's MaxArraySize. A larger sweep is split into several arrays.
    max_array_size: Count = 1001
    directives: list[Line] = []
    modules: list[Line] = []
    setup: list[str] = []
    # Plain srun starts an MPI program only on sites that have configured it to.
    launcher: Line | list[Line] = "mpiexec -n {ranks}"
    container: FilePath | None = None
    container_options: list[Line] = []
    command: Line | list[Line] | None = None
    cache: FilePath | None = None

    @property
    def seconds(self) -> int:
        """The job's wall time limit, to the nearest second."""
        return round(seconds_in(self.time))

    @property
    def margin(self) -> int:
        """The number of seconds before the limit at which to stop, by default at most a third of the job."""
        if "warning_seconds" in self.model_fields_set:
            return self.warning_seconds
        return min(self.warning_seconds, self.seconds // 3)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        with located("time"):
            if self.time.strip().isdecimal():
                raise ValueError(
                    f"time: '{self.time}' could be minutes or seconds; write {self.time}m or {self.time}s"
                )
            if not 0 < self.margin < self.seconds:
                raise ValueError("time: must be longer than warning_seconds")
        if self.ranks % self.nodes:
            raise ValueError("ranks: counts all nodes' ranks together, and must be a multiple of nodes")
        if self.qos and self.scheduler == "pbs":
            raise ValueError("qos: PBS has none; use partition for the queue")
        return self


def _default_profile() -> Path | None:
    configuration = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    usual = configuration / "firecardiac" / "site.toml"
    named = os.environ.get("FIRECARDIAC_SITE")
    if named:
        return Path(named)
    return usual if usual.exists() else None


def load_site(path: Path | None, changes: Mapping[str, Toml]) -> Site:
    """Load the site profile from `path`, FIRECARDIAC_SITE or the user's site.toml, or else use the defaults.

    The values in `changes` override the profile, unless they are None.
    """
    if path is None:
        path = _default_profile()
    stored = read_toml(path) if path else {}
    given = {key: value for key, value in changes.items() if value is not None}
    folder = path.resolve().parent if path else Path.cwd()
    with located(path):
        return validated(Site, stored | given, folder)
