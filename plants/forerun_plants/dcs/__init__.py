"""A Site on the network: an OPC UA server that behaves, and misbehaves, like a DCS."""

from forerun_plants.dcs.clock import Clock
from forerun_plants.dcs.quirks import Quirks
from forerun_plants.dcs.security import Security
from forerun_plants.dcs.server import DcsServer
from forerun_plants.dcs.tags import LoopTags, Tags

__all__ = ["Clock", "DcsServer", "LoopTags", "Quirks", "Security", "Tags"]
