"""Scenarios, and the closed loop without a network."""

from forerun.simulation.loading import default_scenario, load_scenario, scenario_files, scenario_warnings
from forerun.simulation.loop import simulate
from forerun.simulation.plants import linear_process, plant_class
from forerun.simulation.result import Simulation
from forerun.simulation.scenario import Event, Scenario, cycle_at
from forerun.simulation.script import Script, build_site, read_site

__all__ = [
    "Event",
    "Scenario",
    "Script",
    "Simulation",
    "build_site",
    "cycle_at",
    "default_scenario",
    "linear_process",
    "load_scenario",
    "plant_class",
    "read_site",
    "scenario_files",
    "scenario_warnings",
    "simulate",
]
