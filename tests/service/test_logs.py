import logging
import os
import subprocess
import sys
import threading

import pytest

from forerun.service.logs import MAX_WAITING, LogWriter

PROGRAM = """
import runpy, structlog
with runpy.run_path(%r)["logging_to_stderr"]():
    structlog.get_logger().warning("link down", reason="It is away.")
"""


def test_a_log_that_nobody_reads_drops_lines_and_says_so():
    reading, writing = os.pipe()
    writer = LogWriter(writing)
    for _ in range(2 * MAX_WAITING):  # far more than a pipe holds
        writer.emit(logging.makeLogRecord({"msg": "x" * 100}))
    lines = []
    with os.fdopen(reading) as pipe:
        lines += [pipe.readline() for _ in range(MAX_WAITING)]
        rest = threading.Thread(target=lambda: lines.extend(pipe))
        rest.start()
        writer.emit(logging.makeLogRecord({"msg": "the end"}))
        writer.finish()
        os.close(writing)
        rest.join()
    dropped = sum(int(line.split()[0]) for line in lines if "were dropped" in line)
    assert dropped > 0
    assert dropped + lines.count("x" * 100 + "\n") == 2 * MAX_WAITING


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_words_rather_than_json():
    screen, terminal = os.openpty()
    program = PROGRAM % sys.modules[LogWriter.__module__].__file__
    subprocess.run([sys.executable, "-c", program], stderr=terminal, env=os.environ | {"NO_COLOR": "1"}, check=True)
    shown = os.read(screen, 1000).decode()
    os.close(screen)
    os.close(terminal)
    assert " ".join(shown.split()[1:]) == "[warning ] link down reason='It is away.'"
