"""From an estimate of the frames that were used to a result that speaks of the user's burst."""

from typing import Any

import torch
from torch import Tensor

from torchsr.io import Burst
from torchsr.metrics import phase_coverage
from torchsr.pipeline.alignment import Aligned
from torchsr.pipeline.result import Result
from torchsr.pipeline.survey import Survey, pilot_scene
from torchsr.reconstruction import Estimate

_ROWS_AT_ONCE = 256


def conclude(
    estimate: Estimate, aligned: Aligned, found: Survey, scale: float, psf: Any, files: Burst | None, *, develop: bool
) -> Result:
    whole = aligned.scene
    source, first = whole.source, whole.source.select([whole.reference])

    def finished(image: Tensor) -> Tensor:
        # In place and in strips, since the image may fill most of the memory.
        for strip in image.split(_ROWS_AT_ONCE, 1):
            encoded = source.encode(strip)
            strip.copy_(files.develop(encoded) if files is not None and develop else encoded)
        return image.to(source.dtype)

    def for_all(values: Tensor) -> Tensor:
        spread = values.new_full((len(source), *values.shape[1:]), torch.nan)
        spread[found.kept] = values
        return spread

    transforms = whole.transforms.clone()
    transforms[found.kept] = estimate.transforms
    shown, counted = finished(first.light()[0].clone()), first.counted()
    ones = estimate.residuals.new_ones(len(found.kept), len(shown))
    return Result(
        image=finished(estimate.image),
        scale=scale,
        reference=whole.reference,
        reference_frame=shown if counted is None else shown.masked_fill_(~counted, torch.nan),
        transforms=whole.original(transforms),
        flow=None if whole.is_cut else whole.flow,
        used=torch.tensor([reason is None for reason in found.reasons], device=transforms.device),
        reasons=found.reasons,
        names=None if files is None else files.names,
        residuals=for_all(estimate.residuals),
        gains=for_all(ones if found.screening is None else found.screening.gain),
        motion=estimate.motion or aligned.motion,
        noise=estimate.noise,
        psf=psf,
        coverage=phase_coverage(estimate.transforms, source.shape, scale),
        _excerpt=(pilot_scene(found), found.screening),
    )
