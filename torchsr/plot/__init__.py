"""Pictures of tensors."""

from torchsr.plot.panels import side_by_side

__all__ = ["side_by_side"]
