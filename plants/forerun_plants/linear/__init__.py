"""A linear process from plain data, integrated exactly for held inputs, any delay and any length of step."""

from forerun_plants.linear._process import LinearProcess, Transform
from forerun_plants.linear._state_space import StateSpace
from forerun_plants.linear._step_tables import StepTable
from forerun_plants.linear._transfer_functions import TransferFunction

__all__ = ["LinearProcess", "StateSpace", "StepTable", "TransferFunction", "Transform"]
