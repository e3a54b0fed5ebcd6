"""The cases that are shipped with the package."""

import re
from pathlib import Path

from firecardiac.errors import InputError, suggestion


def example_folder() -> Path:
    """Return the folder of example cases: inside an installed package, or demos/ in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "example_cases"
    return installed if installed.is_dir() else package.parent / "demos"


def example_names() -> list[str]:
    """Return the names of the example cases, in alphabetical order."""
    return sorted(path.stem for path in example_folder().glob("*.toml"))


def example_text(name: str) -> str:
    """Return an example case as TOML. It refers to no other file."""
    name = name.removesuffix(".toml")
    if name not in example_names():
        raise InputError(f"there is no example '{name}'. {suggestion(name, example_names())}")
    return (example_folder() / f"{name}.toml").read_text(encoding="utf-8")


def example_summary(name: str) -> str:
    """Return the first sentence of the comment with which an example case begins."""
    comment = []
    for line in example_text(name).splitlines():
        if not line.startswith("#"):
            break
        comment.append(line.lstrip("# "))
    return re.split(r"(?<=\.) ", " ".join(comment))[0]
