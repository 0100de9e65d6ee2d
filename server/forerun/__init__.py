"""Forerun: model predictive control for process plants."""
