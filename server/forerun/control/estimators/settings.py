"""The [estimator] table."""

from typing import Literal

from forerun.control.schema import Section, setting


class EstimatorSettings(Section):
    kind: Literal["bias"] = setting("bias", "How readings correct the prediction.")
