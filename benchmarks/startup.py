"""How long `forerun --help` takes, beside a Python that does nothing."""

import statistics
import subprocess
import sys
from time import perf_counter

from benchmarks.tables import print_table


def seconds(*arguments: str) -> float:
    times = []
    for _ in range(15):
        start = perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        times.append(perf_counter() - start)
    return statistics.median(times)


def main() -> None:
    bare, ours = seconds("-c", "pass"), seconds("-m", "forerun", "--help")
    print_table(["Command", "Median, s", "/ bare Python"], [["forerun --help", ours, ours / bare]])


if __name__ == "__main__":
    main()
