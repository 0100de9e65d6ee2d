"""For worker processes, which cannot import a test's own module."""

import os
import time


def whose(_):
    time.sleep(0.001)
    return os.getpid()
