"""`fuse`: check the arguments and run a method."""

from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchsr._checks import as_partial_transforms, check_choice, check_options, read_burst, working_dtype
from torchsr.fusion.binning import count_samples
from torchsr.fusion.methods import METHODS
from torchsr.fusion.samples import Samples
from torchsr.geometry import scaled_shape


@overload
def fuse(
    frames: Any,
    transforms: Any,
    scale: float = ...,
    method: str = ...,
    *,
    return_coverage: Literal[False] = ...,
    **options: Any,
) -> Tensor: ...
@overload
def fuse(
    frames: Any,
    transforms: Any,
    scale: float = ...,
    method: str = ...,
    *,
    return_coverage: Literal[True],
    **options: Any,
) -> tuple[Tensor, Tensor]: ...
def fuse(
    frames: Any,
    transforms: Any,
    scale: float = 2,
    method: str = "projection",
    *,
    mask: Any = None,
    return_coverage: bool = False,
    **options: Any,
) -> Tensor | tuple[Tensor, Tensor]:
    """Interpolate the pixels of aligned frames onto a finer grid, without deblurring.

    Args:
        frames: `(K, C, H, W)` or `(K, H, W)` as a tensor or an array, a list of frames, or a `Burst`.
        transforms: `(K, 3, 3)`, from each frame to the reference. A frame whose matrix is all NaN is left out.
        scale: Any real number from 1.
        method: A name in `fusion.METHODS`.
        mask: `(K, H, W)`, true or positive where a pixel counts. Pixels that are not finite never count.
        return_coverage: Also return the number of samples in each output pixel, `(sH, sW)`: 0 in a hole.
        **options: The method's own settings, such as `pixfrac` for "drizzle".

    Returns:
        The image `(C, sH, sW)`, which is differentiable in the frames' values.
    """
    function = METHODS[check_choice(method, METHODS, "method")].function
    check_options(options, function, method)
    burst, counts = read_burst(frames, mask)
    matrices, known = (part.detach().to(burst.device) for part in as_partial_transforms(transforms, len(burst)))
    if not known.all():
        burst, matrices, counts = burst[known], matrices[known], None if counts is None else counts[known]
    pixels = burst.to(working_dtype(burst.dtype))
    if counts is not None:
        pixels = pixels.where(counts[:, None], 0)
    samples = Samples(pixels, matrices, counts, scaled_shape(burst.shape[2:], scale))
    with torch.autocast(burst.device.type, enabled=False):
        if (counts is not None or not _has_identity(matrices)) and not samples.kept.any():
            raise ValueError("no pixel that counts lands on the reference frame: check transforms and mask")
        image = function(samples, **options).to(burst.dtype)
    return (image, count_samples(samples).to(burst.dtype)) if return_coverage else image


def _has_identity(transforms: Tensor) -> bool:
    return bool((transforms == torch.eye(3, device=transforms.device)).flatten(1).all(1).any())
