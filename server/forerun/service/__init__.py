"""The running controller: its schedule, entries, alarms and checkpoints."""
