"""Judges what reached the simulated DCS, by its own journal."""

import math

ROUNDING = 1e-12


def unsafe_writes(writes, limits):
    """A sentence for each write to a set point that breaks a rule. `limits` has (low, high, max_move) by MV name."""
    for write in writes:
        if write["tag"] not in limits:
            continue
        (low, high, max_move), value, working = limits[write["tag"]], float(write["value"]), write["setpoint"]
        if not math.isfinite(value) or abs(value - working) > max_move + ROUNDING:
            yield f"beyond the move limit: {write}"
        if not min(low, working) - ROUNDING <= value <= max(high, working) + ROUNDING:
            yield f"beyond the limits {low} to {high}: {write}"
        if not write["remote"]:
            yield f"to a loop that was not handed over: {write}"
