"""Values for pixels that no sample reached."""

from torch import Tensor
from torch.nn import functional as F

from torchsr.geometry.filtering import gaussian_blur


def fill_holes(image: Tensor, known: Tensor) -> Tensor:
    """`image` `(C, H, W)` with each pixel that is not `known` `(H, W)` a mean of the nearest ones that are.

    Narrow holes take their neighbors' mean, and wide ones that of a coarser copy, filled in the same way.
    """
    if known.all():
        return image
    weights = known.to(image.dtype)[None]
    return image.where(known, _smooth(image.where(known, 0), weights))


def _smooth(total: Tensor, weights: Tensor) -> Tensor:
    """`total / weights` over a neighborhood that grows until it holds weight."""
    shape = total.shape[1:]
    if max(shape) == 1:
        return total / weights.clamp(min=1e-30)
    half = ((shape[0] + 1) // 2, (shape[1] + 1) // 2)
    coarse = _smooth(F.adaptive_avg_pool2d(total, half), F.adaptive_avg_pool2d(weights, half))
    fallback = F.interpolate(coarse[None], shape, mode="bilinear")[0]
    trust = 1e-3 * weights.mean().clamp(min=1e-20)
    return (gaussian_blur(total, 0.75) + trust * fallback) / (gaussian_blur(weights, 0.75) + trust)
