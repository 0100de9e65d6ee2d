"""Files in, validated objects out."""

from forerun.config.folder import Config, bundled_cases, load_config
from forerun.config.model_file import load_model, write_model

__all__ = ["Config", "bundled_cases", "load_config", "load_model", "write_model"]
