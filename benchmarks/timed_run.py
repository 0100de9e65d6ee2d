"""`forerun`, noting when each cycle starts and when its writes are confirmed: timed_run.py FILE run DIR ..."""

import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from forerun.cli.app import main
from forerun.service.cycles import Cycles

carry_out = Cycles._carry_out


async def timed(cycles, tick, snapshot, decision):
    refused = await carry_out(cycles, tick, snapshot, decision)
    print(tick.started, time.monotonic(), len(decision.writes), file=notes)
    return refused


if __name__ == "__main__":
    with Path(sys.argv.pop(1)).open("w", buffering=1) as notes:
        Cycles._carry_out = timed
        main()
