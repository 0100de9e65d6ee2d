"""Thin adapters to the solver libraries."""
