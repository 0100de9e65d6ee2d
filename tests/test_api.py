import re
import subprocess
import sys

import forerun
from tests.support.basics import ROOT


def test_every_public_name_resolves_and_is_in_the_manual():
    manual = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    for name in forerun.__all__:
        assert getattr(forerun, name).__name__ == name
        assert f"`{name}" in manual


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, forerun; sys.exit(bool({'numpy', 'pydantic'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)), names)
    assert names["decision"].writes.keys() == {"reflux", "steam"}
    assert names["errors"]["mpc"] < names["errors"]["pi"]
