"""What the demo shows: a live table on a terminal, and a line for each cycle elsewhere."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from forerun.control.decision import Mode, Status
from forerun.control.settings import Settings

Values = Mapping[str, Any]

_KEYS = {
    "mv": ("value", "target", "low", "high", "status"),
    "cv": ("value", "target", "low", "high", "status"),
    "dv": ("value", "status"),
}
_CALM: dict[str, str] = {Status.OK: "green", Status.AT_LOW: "cyan", Status.AT_HIGH: "cyan"}
_BARS = "▁▂▃▄▅▆▇█"
_TREND_CYCLES = 120


class Screen:
    """Use as a context manager. All names and messages are shown as text, never as markup."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._variables = {f"{kind}.{name}": variable for kind, name, variable in settings.variables()}
        self.keys = ["cycle", "cycle_ms", "mode", "message"]
        self.keys += [f"{at}.{key}" for at in self._variables for key in _KEYS[at[:2]]]
        self._console = Console(markup=False, highlight=False)
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_interactive else None
        self._trends: dict[str, deque[float | None]] = defaultdict(lambda: deque(maxlen=_TREND_CYCLES))

    def __enter__(self) -> "Screen":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def show(self, values: Values) -> None:
        if self._live is None:
            readings = (f"{at[3:]}={_number(values[f'{at}.value'])}" for at in self._variables)
            self.say(f"cycle {values['cycle']}  {Mode(values['mode'])}  {'  '.join(readings)}")
            return
        for at, trend in ((at, self._trends[at]) for at in self._variables):
            trend.append(values[f"{at}.value"])
        self._live.update(Group(self._headline(values), self._table(values)), refresh=True)

    def _headline(self, values: Values) -> Text:
        mode, settings = Mode(values["mode"]), self._settings
        time = f"{(values['cycle'] - 1) * settings.sample_time:.10g} {settings.time_unit}"
        return Text.assemble(
            (f" {mode.name} ", "reverse green" if mode.writes else "reverse yellow"),
            f"  cycle {values['cycle']}  plant time {time}  computed in {values['cycle_ms'] or 0:.0f} ms\n",
            (values["message"] or "", "dim"),
        )

    def _table(self, values: Values) -> Table:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
        table.add_column("Variable", no_wrap=True)
        for header in ("Value", "Target", "Low", "High"):
            table.add_column(header, justify="right", no_wrap=True, min_width=8 if header in ("Value", "Target") else 5)
        units = any(variable.unit for variable in self._variables.values())
        table.add_column("Unit" if units else "", no_wrap=True)
        table.add_column("Status", no_wrap=True, min_width=9)
        taken = max(map(len, self._variables)) + max(len(v.unit) for v in self._variables.values()) + 56
        width = 0 if self._console.options.ascii_only else min(self._console.width - taken, 40)
        if width >= 8:
            table.add_column("Trend", no_wrap=True, style="blue")
        for at, variable in self._variables.items():
            status = values[f"{at}.status"] or ""
            numbers = [_number(values.get(f"{at}.{key}")) for key in ("value", "target", "low", "high")]
            trend = [_sparkline(list(self._trends[at]), width)] if width >= 8 else []
            table.add_row(at, *numbers, variable.unit, Text(status, _CALM.get(status, "yellow")), *trend)
        return table


def _number(value: float | None) -> str:
    """Five figures, so that small moves of a large value show."""
    return "-" if value is None else f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"


def _sparkline(trend: list[float | None], width: int) -> str:
    points = trend[:: -math.ceil(_TREND_CYCLES / width)][::-1]
    known = [point for point in points if point is not None] or [0.0]
    low, span = min(known), max(max(known) - min(known), 1e-6 * max(map(abs, known)), 1e-12)
    return "".join(" " if point is None else _BARS[round((point - low) / span * (len(_BARS) - 1))] for point in points)
