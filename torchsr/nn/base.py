"""What the layers share: their call, the camera of each burst, precision and the version of their state."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._checks import as_transforms, check_scale, working_dtype
from torchsr.geometry import resize_area, scaled_shape
from torchsr.nn import arguments
from torchsr.nn.observation import Observation
from torchsr.operators import Camera, Polygon, ShiftedBox, fastest_camera
from torchsr.operators.psf import as_psf
from torchsr.registration import register

CameraFactory = Callable[..., Camera]
"""Called as `camera(transforms, frame_shape, scale=scale, psf=psf)`."""

_STATE_VERSION = 1


class BurstLayer(nn.Module):
    """A layer from bursts to images. A subclass supplies `_reconstruct`."""

    version: Tensor

    def __init__(
        self, scale: float, psf: Any, camera: CameraFactory | None, oversample: int, *, standardize: bool
    ) -> None:
        super().__init__()
        if camera is not None and (isinstance(camera, nn.Module) or not callable(camera)):
            raise TypeError("camera must be a class such as torchsr.operators.Polygon, or a function that builds one")
        self.scale, self.camera, self._standardize = check_scale(scale), camera, standardize
        self.psf, self.oversample = as_psf(psf, self.scale), arguments.check_count(oversample, "oversample")
        self.register_buffer("version", torch.tensor(_STATE_VERSION))

    def forward(
        self,
        bursts: Tensor,
        transforms: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        prior_image: Tensor | None = None,
        weight: float | Tensor | None = None,
        psf: Any = None,
    ) -> Tensor:
        """Images `(B, C, sH, sW)`, differentiable in every argument.

        Args:
            bursts: `(B, K, C, H, W)`. Pixels that are not finite do not count.
            transforms: `(B, K, 3, 3)`, from each frame to the result's view. If None, each burst is registered
                to its first frame; that motion has no gradient, and frames that fail do not count.
            weights: Each pixel's weight from 0, `(B, K, H, W)` or `(B, K, C, H, W)`; any side may be 1.
            prior_image: A guess of the result, `(B, C, sH, sW)`, in the frames' units.
            weight: The prior's weight in place of the layer's own: a number, or `(B,)`.
            psf: The blur in place of the layer's own: a sigma, `(B,)` sigmas, a kernel `(h, w)` on the
                result's grid, `(B, h, w)` kernels, or a `PSF`.
        """
        given = arguments.as_bursts(bursts)
        with ExitStack() as modes:
            if torch.is_inference_mode_enabled():
                # The solver may need autograd for the slope of a prior.
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            bursts = given.to(working_dtype(given.dtype))
            shape = scaled_shape(bursts.shape[-2:], self.scale)
            guesses = arguments.as_prior_images(prior_image, bursts, shape)
            strengths = arguments.as_prior_weights(weight, bursts)
            each = zip(
                bursts.where(bursts.isfinite(), 0),
                arguments.split_transforms(transforms, bursts),
                arguments.as_pixel_weights(weights, bursts),
                arguments.split_psf(self.psf if psf is None else psf, len(bursts)),
                strict=True,
            )
            with full_precision(bursts):
                observations = [self._observe(index, *parts) for index, parts in enumerate(each)]
            if guesses is not None:
                guesses = resize_area(guesses, observations[0].camera.image_shape)
            return resize_area(self._reconstruct(observations, guesses, strengths), shape).to(given.dtype)

    def _reconstruct(
        self, observations: list[Observation], prior_images: Tensor | None, weight: Tensor | None
    ) -> Tensor:
        """Images on the cameras' grid, in the frames' units; `weight` is `(B,)`."""
        raise NotImplementedError

    def _observe(self, index: int, frames: Tensor, transforms: Tensor | None, weights: Tensor, psf: Any) -> Observation:
        if transforms is None:
            transforms, weights = _align(frames, weights)
        as_transforms(transforms, name=f"transforms[{index}]")
        build = self.camera or _quick_camera
        camera = build(transforms, frames.shape[-2:], scale=self.scale * self.oversample, psf=as_psf(psf, self.scale))
        return Observation(camera, frames, weights, standardize=self._standardize)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (version := int(state_dict.get(f"{prefix}version", 0))) > _STATE_VERSION:
            raise ValueError(f"this state has version {version}, newer than {_STATE_VERSION}: upgrade torchsr")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def full_precision(like: Tensor) -> torch.autocast:
    """A context without autocast: conjugate gradients do not survive half precision."""
    return torch.autocast(like.device.type, enabled=False)


def choose_weight(log_weight: Tensor, given: Tensor | None, like: Tensor) -> Tensor:
    """The caller's weight, or else the learned one."""
    log_weight = log_weight.to(like)
    # DistributedDataParallel waits for a gradient in every parameter, even in one that is overridden.
    return log_weight.exp() if given is None else given + 0 * log_weight


def _align(frames: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The burst's motion, and its weights without the frames that failed."""
    counts = weights.amax(1) > 0
    # Frames without weight cannot be aligned, nor anything to a blank one: neither may end a training run.
    highest, lowest = ((sign * frames).where(counts[:, None], -torch.inf).amax((2, 3)) for sign in (1, -1))
    if not (highest[0] > -lowest[0]).any():
        identity = torch.eye(3, dtype=torch.float64, device=frames.device).repeat(len(frames), 1, 1)
        return identity, weights * (torch.arange(len(frames), device=frames.device) == 0)[:, None, None, None]
    found = register(frames, "auto", mask=counts)
    return found.transforms, weights * found.converged[:, None, None, None]


def _quick_camera(transforms: Tensor, frame_shape: Sequence[int], *, scale: float, psf: Any) -> Camera:
    """`ShiftedBox` if it is accurate for every frame, and otherwise `Polygon`."""
    camera = fastest_camera(transforms, frame_shape, scale, psf)
    if not isinstance(camera, ShiftedBox | Polygon):
        return Polygon(transforms, frame_shape, scale, psf)
    camera.motion = transforms  # back in the caller's graph
    return camera
