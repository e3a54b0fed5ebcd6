"""A closed-loop beat by fenicsx-pulse, of the heart that benchmarks/pulse_heart.py exports."""

import json
import sys
from pathlib import Path

import dolfinx

if __name__ == "__main__":
    # pulse has neither Land's model nor a closed loop of its own, so it runs our NumPy ones.
    sys.path.append(str(Path(__file__).resolve().parents[2]))
    from benchmarks.peer_scripts.pulse_heart_beat import beat

    flags = ["-O3", "-march=native", "-ffast-math"]
    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (flags, "")
    print(json.dumps([beat(**trial) for trial in json.loads(sys.argv[1])]))
