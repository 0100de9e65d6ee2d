"""The record of every cycle, entry and alarm."""
