import os
import subprocess
from pathlib import Path

import pytest

SETUP = Path(__file__).parent.parent / "scripts" / "setup"
# Stands in for `python -m pip`: it places one package of two, and ends with the status that it reads.
PYTHON = """#!/bin/sh
echo "Collecting one"
mkdir -p "$VENV/lib/python3/site-packages/one-1.dist-info"
touch -t 209901010000 "$VENV/lib/python3/site-packages/one-1.dist-info"
echo "Installing collected packages: one, two"
read status
[ "$status" = 0 ] || echo "ERROR: no room for two" >&2
exit "$status"
"""


@pytest.mark.parametrize("status", [0, 1])
def test_it_reports_while_pip_runs_and_shows_its_error(tmp_path, status):
    (python := tmp_path / "my venv" / "bin" / "python").parent.mkdir(parents=True)
    python.write_text(PYTHON)
    python.chmod(0o755)
    environment = os.environ | {"VENV": str(tmp_path / "my venv")}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([SETUP], env=environment, text=True, **pipes) as setup:
        assert "1 of 2" in next(line for line in setup.stderr if "installing packages" in line)
        out, err = setup.communicate(f"{status}\n")
    assert (setup.returncode, out) == (status, "")
    assert ("no room for two" in err) == bool(status) != (tmp_path / "my venv" / "installed-base").exists()
    if not status:
        assert subprocess.run([SETUP], env=environment, capture_output=True, check=True).stderr == b""
