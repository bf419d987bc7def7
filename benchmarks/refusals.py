"""How soon a small file that claims too much is refused."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Run, seconds


def run(bench: Run) -> None:
    if sys.platform != "linux":
        bench.row("refusing oversized files needs Linux's memory cap", "", "", "", "", True)
        return
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        command = [sys.executable, "-m", "tests.formats.oversized", folder]
        done = subprocess.run(
            command, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]
        )
    times = json.loads(done.stdout).values()
    work = f"the slowest refusal of {len(times)} files that claim too much"
    bench.row(work, seconds(max(times)), "", "", "< 2 s", max(times) < 2)
