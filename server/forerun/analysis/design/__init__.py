"""Design of a process together with its controller (Chawankul, Budman and Douglas)."""

from forerun.analysis.design.search import Choice, Designs, design
from forerun.analysis.design.study import Study, load_study

__all__ = ["Choice", "Designs", "Study", "design", "load_study"]
