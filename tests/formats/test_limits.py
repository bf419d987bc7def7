import json
import subprocess
import sys

import pytest

from tests.conftest import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a memory cap")
def test_small_files_that_claim_too_much_are_refused_under_a_memory_cap(tmp_path):
    command = [sys.executable, "-m", "tests.formats.oversized", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=200)
    assert done.returncode == 0, done.stderr
    assert len(json.loads(done.stdout)) == 12
    assert max(path.stat().st_size for path in tmp_path.rglob("*")) < 100_000
