"""Run each earlier release's example cases, demos and benchmarks, unchanged, against this checkout.

    python3 scripts/check_releases.py [examples] [demos] [benchmarks]

The cases run for a few time steps, and the demos at their tiny size. A whole benchmark can take an hour, so
each passes if it has not failed after BENCHMARK_SECONDS (600). CELL_MODEL names ToR-ORd's CellML file, for
the demo that needs it.
"""

import ast
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("e24cc49", "3a9b09f")


@dataclass(frozen=True)
class Program:
    """Arguments for Python, to be run in the folder of a release."""

    folder: Path
    arguments: list[str]
    seconds: float | None = None


def unpack(commit: str, folder: Path) -> None:
    """Write a release's files, with this checkout's package in place of its own."""
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    shutil.rmtree(folder / "firecardiac")
    (folder / "firecardiac").symlink_to(ROOT / "firecardiac")


def examples(folder: Path) -> Iterator[Program]:
    for path in sorted((folder / "demos").glob("*.toml")):
        step = tomllib.loads(path.read_text(encoding="utf-8")).get("mechanics", {}).get("dt", 1)
        arguments = ["-m", "firecardiac", "run", f"demos/{path.name}", "--set", f"time.end={2 * step}"]
        yield Program(folder, arguments)


def demos(folder: Path) -> Iterator[Program]:
    for path in sorted((folder / "demos").glob("*.py")):
        if path.stem == "drug_block" and os.environ.get("CELL_MODEL"):
            yield Program(folder, [f"demos/{path.name}", os.environ["CELL_MODEL"], "--tiny"])
        elif path.stem not in ("common", "drug_block"):
            yield Program(folder, [f"demos/{path.name}", "--tiny"])


def benchmarks(folder: Path) -> Iterator[Program]:
    for node in ast.parse((folder / "benchmarks" / "__main__.py").read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "NAMES":
            seconds = float(os.environ.get("BENCHMARK_SECONDS", 600))
            for name in ast.literal_eval(node.value):
                yield Program(folder, ["-m", "benchmarks", name], seconds)


def passes(program: Program) -> bool:
    process = subprocess.Popen(
        [sys.executable, *program.arguments],
        cwd=program.folder,
        env=os.environ | {"PYTHONPATH": str(program.folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        output = process.communicate(timeout=program.seconds)[0]
        outcome = f"FAILED\n{output[-2000:]}" if process.returncode else "finished"
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        process.wait()
        outcome = f"still running after {program.seconds:g} s"
    print(f"{program.folder.name} {' '.join(program.arguments)}: {outcome}", flush=True)
    return not outcome.startswith("FAILED")


def main(names: list[str]) -> None:
    kinds = {kind.__name__: kind for kind in (examples, demos, benchmarks)}
    if set(names) - set(kinds):
        sys.exit(f"Choose from: {', '.join(kinds)}")
    with tempfile.TemporaryDirectory() as temporary:
        programs: list[Program] = []
        for commit in RELEASES:
            folder = Path(temporary, commit)
            unpack(commit, folder)
            for name in names or kinds:
                programs += kinds[name](folder)
        with ThreadPoolExecutor(2) as pool:
            passed = sum(pool.map(passes, programs))
    print(f"{passed} of {len(programs)} passed.")
    sys.exit(passed < len(programs))


if __name__ == "__main__":
    main(sys.argv[1:])
