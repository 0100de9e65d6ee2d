"""Offline tuners."""
