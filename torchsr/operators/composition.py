"""One operator after another."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchsr.operators.base import Operator


class Composition(Operator):
    """`outer(inner(image))`, as written by `outer @ inner`.

    It has the `motion`, `transforms` and `psf` of the first stage that has them.

    Attributes:
        valid: The pixels that read only valid ones, when it was built or last refreshed. The others are 0.
    """

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(inner._shape_before(outer._shape_before(None)), channels=inner.channels)
        self.inner, self.outer = inner, outer
        self.valid = self._valid_after(inner.valid)

    def forward(self, image: Tensor) -> Tensor:
        return self._masked(self.outer(self.inner(image)))

    def adjoint(self, frames: Tensor) -> Tensor:
        if self.image_shape is not None and any(stage.image_shape is None for stage in self._stages()):
            # An adjoint from autograd learns its shape from a call.
            with torch.no_grad():
                self(frames.new_zeros(self.channels or frames.shape[-3], *self.image_shape))
        if self.valid is not None:
            wanted = (*self.valid.shape[:-2], *frames.shape[-3:-2], *self.valid.shape[-2:])
            if frames.shape[-len(wanted) :] != wanted:
                sides = ", ".join(map(str, (*self.valid.shape[:-2], "C", *self.valid.shape[-2:])))
                raise ValueError(f"frames must have shape (..., {sides}), not {tuple(frames.shape)}")
        return self.inner.adjoint(self.outer.adjoint(self._masked(frames)))

    def refresh(self) -> None:
        super().refresh()
        self.valid = self._valid_after(self.inner.valid)

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        return self._sparse_on(self._known_shape()).to(dtype or torch.get_default_dtype())

    def __getattr__(self, name: str) -> Any:
        if name in ("motion", "transforms", "psf"):
            held = [getattr(stage, name) for stage in self._stages() if hasattr(stage, name)]
            if held:
                return next((value for value in held if value is not None), None)
        return super().__getattr__(name)

    def _stages(self) -> list[Operator]:
        parts = (self.inner, self.outer)
        return [stage for part in parts for stage in (part._stages() if isinstance(part, Composition) else [part])]

    def _masked(self, frames: Tensor) -> Tensor:
        return frames if self.valid is None else torch.where(self.valid.to(frames.device).unsqueeze(-3), frames, 0)

    def _shape_before(self, shape: tuple[int, int] | None) -> tuple[int, int] | None:
        return self.inner._shape_before(self.outer._shape_before(shape))

    def _like_own(self, dtype: torch.dtype | None) -> Tensor:
        likes = (stage._like_own(dtype) for stage in self._stages())
        return min(likes, key=Tensor.element_size)

    @torch.no_grad()
    def _valid_after(self, valid: Tensor | None) -> Tensor | None:
        if valid is None:
            return self.outer.valid
        dtype = self.outer._like_own(torch.float32).dtype
        # Uneven, so that weights of opposite signs do not cancel.
        marks = torch.arange(valid.numel(), device=valid.device).sin().add(2).to(dtype).reshape(valid.shape) * ~valid
        marks = marks.unsqueeze(-3).repeat_interleave(self.outer.channels or 1, -3)
        clean = self.outer(marks).abs().amax(-3) <= torch.finfo(dtype).eps ** 0.75
        return clean if self.outer.valid is None else clean & self.outer.valid

    @torch.no_grad()
    def _sparse_on(self, shape: tuple[int, int]) -> Tensor:
        inner = self.inner._sparse_on(shape)
        like = self._like_own(None)
        between = self.inner(torch.zeros(self.channels or 1, *shape, dtype=like.dtype, device=inner.device)).shape
        outer = self.outer._sparse_on((between[-2], between[-1])).to(inner.device).coalesce()
        if inner.shape[0] % outer.shape[1] or self.outer.channels not in (None, between[-3]):
            raise ValueError("the outer operator mixes channels: give the inner one the same number of channels")
        # The outer operator acts on each of the inner one's frames.
        count = inner.shape[0] // outer.shape[1]
        starts = outer.indices().new_tensor(outer.shape)[:, None] * torch.arange(count, device=inner.device)
        indices, values = (starts[..., None] + outer.indices()[:, None]).flatten(1), outer.values().repeat(count)
        size = (count * outer.shape[0], inner.shape[0])
        if self.valid is not None:
            channels = size[0] // self.valid.numel()
            kept = self.valid.unsqueeze(-3).repeat_interleave(channels, -3).flatten()[indices[0]]
            indices, values = indices[:, kept], values[kept]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            return (torch.sparse_coo_tensor(indices, values, size, device=inner.device) @ inner).coalesce()
