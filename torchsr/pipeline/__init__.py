"""The whole job: check, align, reconstruct."""

from torchsr.pipeline.resolve import super_resolve
from torchsr.pipeline.result import Result

__all__ = ["Result", "super_resolve"]
