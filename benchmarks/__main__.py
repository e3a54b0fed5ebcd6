"""python -m benchmarks [NAME...] runs each benchmark in a process of its own, and keeps the figures."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from time import strftime
from typing import Any

from benchmarks.peers import Skipped
from firecardiac.core.files import plain, write_json

NAMES = (
    "mechanics",
    "mechanics_large",
    "iterations",
    "heart",
    "heart_iterations",
    "patients",
    "assembly",
    "packed",
    "waves",
    "inflation",
    "stress",
    "pulse",
    "pulse_heart",
    "beat",
    "finitewave",
    "scaling",
    "memory",
    "memory_mechanics",
    "ranks",
    "messages",
    "reading",
    "kernels",
    "heartbeat",
    "heartbeat_steps",
    "eikonal",
    "bidomain",
    "gradient",
    "scar_fit",
    "ecg_fit",
    "cine_forecast",
)


def measured(name: str) -> dict[str, Any]:
    try:
        return import_module(f"benchmarks.{name}").measure()
    except Skipped as reason:
        return {"skipped": str(reason)}


names, sys.argv = sys.argv[1:], sys.argv[:1]
if names[:1] == ["--one"]:
    print(json.dumps(plain(measured(names[1]))))
elif set(names) - set(NAMES):
    sys.exit(f"Choose from: {', '.join(NAMES)}")
else:
    path, figures = Path("results", f"benchmarks-{strftime('%Y%m%d-%H%M%S')}.json"), {}
    path.parent.mkdir(exist_ok=True)
    for name in names or NAMES:
        print(f"{name}:", flush=True)
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks", "--one", name], stdout=subprocess.PIPE, check=True
        )
        figures[name] = json.loads(done.stdout.splitlines()[-1])
        for key, value in figures[name].items():
            print(f"  {key}: {value:.6g}" if isinstance(value, float) else f"  {key}: {value}", flush=True)
        write_json(path, {"format": 1, **figures})
    print(f"The figures are in {path}")
