import importlib.util
import os
import subprocess
import sys

import pytest

import vps_eval.reporting

INLINE = "module://matplotlib_inline.backend_inline"


def test_a_figure_is_drawn_in_a_process_that_inherits_a_backend_it_lacks():
    code = (
        "import sys; sys.modules['ipympl'] = None\n"
        "from vps_eval.reporting.plots import Picture\n"
        "assert Picture()._repr_png_().startswith(b'\\x89PNG')"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": "widget"}, check=True)


@pytest.mark.parametrize(
    ("backend", "installed", "left"),
    [(INLINE, True, INLINE), (INLINE, False, None), ("inline", False, None), ("svg", False, "svg")],
)
def test_only_a_backend_that_cannot_work_is_dropped(monkeypatch, backend, installed, left):
    monkeypatch.setenv("MPLBACKEND", backend)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: installed)
    importlib.reload(vps_eval.reporting)
    assert os.environ.get("MPLBACKEND") == left
