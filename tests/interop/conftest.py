import os
import shutil
import subprocess
from pathlib import Path

import pytest
from filelock import FileLock

from tests.support.basics import missing

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    """Starts one of the scripts here. node-opcua is installed at first use, by one worker at a time."""
    program, npm = shutil.which("node"), shutil.which("npm")
    if not (program and npm):
        missing("Node.js and npm are needed to test against node-opcua.")
    modules, wanted = HERE / "node_modules", (HERE / "package.json").read_text()
    modules.mkdir(exist_ok=True)
    stamp = modules / ".installed"
    with FileLock(modules / ".installing"):
        if not (stamp.exists() and stamp.read_text() == wanted):
            options = ["--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
            result = subprocess.run([npm, "install", *options], cwd=HERE, capture_output=True, text=True)
            if result.returncode:
                missing(f"npm could not install node-opcua: {result.stderr[-500:]}")
            stamp.write_text(wanted)
    environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path_factory.mktemp("node"))}  # for its certificates

    def start(script, *arguments, **options):
        return subprocess.Popen([program, HERE / script, *map(str, arguments)], env=environment, text=True, **options)

    return start
