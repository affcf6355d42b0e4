"""The whole job: check, align, reconstruct."""

from torchsr.pipeline.config import load_config, save_config
from torchsr.pipeline.resolve import super_resolve
from torchsr.pipeline.result import Result

__all__ = ["Result", "load_config", "save_config", "super_resolve"]
