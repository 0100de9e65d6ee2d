"""Scenarios, and the closed loop without a network."""
