"""One burst whose frames are modeled by different cameras."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from torchsr.operators.camera import Camera


class Grouped(Camera):
    """`cameras[i]` observes the frames whose indices are `groups[i]`. All share their grids and their PSF."""

    order: Tensor

    def __init__(self, cameras: Sequence[Camera], groups: Sequence[Tensor]) -> None:
        first, order = cameras[0], torch.cat(list(groups))
        transforms = torch.cat([camera.transforms() for camera in cameras])[order.argsort()]
        super().__init__(transforms, first.frame_shape, first.scale, first.psf, field_shape=first.field_shape)
        self.cameras = nn.ModuleList(cameras)
        self.register_buffer("order", order)

    def normal(self, weights: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        weights = self._with_channel_axis(weights)
        if weights is not None:
            weights = torch.broadcast_tensors(weights, self.valid[:, None])[0]
        first, *others = (
            camera.normal(None if weights is None else weights[..., frames, :, :, :])
            for camera, frames in self._parts()
        )

        def apply(image: Tensor) -> Tensor:
            total = first(image)
            for other in others:
                total += other(image)
            return total

        return apply

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        stacked = torch.cat([camera.to_sparse(torch.float64) for camera, _ in self._parts()]).coalesce()
        (rows, columns), pixels = stacked.indices(), self.valid[0].numel()
        return self._assemble(self.order[rows // pixels] * pixels + rows % pixels, columns, stacked.values(), dtype)

    def _observe(self, planes: Tensor) -> Tensor:
        return torch.cat([camera._observe(planes) for camera, _ in self._parts()], 1)[:, self.order.argsort()]

    def _spread(self, planes: Tensor) -> Tensor:
        return torch.stack([camera._spread(planes[:, frames]) for camera, frames in self._parts()]).sum(0)

    def _parts(self) -> Iterator[tuple[Camera, Tensor]]:
        cameras = [camera for camera in self.cameras if isinstance(camera, Camera)]
        return zip(cameras, self.order.split([len(camera.valid) for camera in cameras]), strict=True)
