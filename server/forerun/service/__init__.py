"""The running controller: its schedule, entries, alarms and checkpoints."""

from forerun.service.alarms import Alarm
from forerun.service.display import Reading, View
from forerun.service.keeper import StorageError
from forerun.service.service import Service
from forerun.service.users import User
from forerun.service.worker import Situation

__all__ = ["Alarm", "Reading", "Service", "Situation", "StorageError", "User", "View"]
