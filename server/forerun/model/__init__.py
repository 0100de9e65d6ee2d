"""Linear dynamics."""

from forerun.model.model import SECONDS, Model, TimeUnit
from forerun.model.responses import Lags, Polynomials, Response, StepTable
from forerun.model.transforms import Log, Logit, Piecewise, Transform

__all__ = [
    "SECONDS",
    "Lags",
    "Log",
    "Logit",
    "Model",
    "Piecewise",
    "Polynomials",
    "Response",
    "StepTable",
    "TimeUnit",
    "Transform",
]
