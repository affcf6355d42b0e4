"""Registration of a burst too large to hold as floats, a few frames at a time."""

import math
from dataclasses import replace

import torch
from torch.nn import functional as F

from torchsr.geometry import MOTION_MODELS
from torchsr.pipeline.source import Source
from torchsr.registration import Registration, register

_PIXELS_AT_ONCE = 1 << 25


def register_source(source: Source, motion: str, reference: int, method: str = "auto") -> Registration:
    """What `register` gives. Chunks lead away from the reference, so that each can start where the last ended."""
    size = max(1, _PIXELS_AT_ONCE // math.prod(source.shape) - 1)
    if len(source) <= size + 1:
        return register(source.for_alignment(), motion, method, reference=reference, mask=source.counted())
    parts: list[tuple[list[int], Registration]] = []
    for order in (range(reference + 1, len(source)), range(reference - 1, -1, -1)):
        last = None
        for first in range(0, len(order), size):
            chosen = [reference, *order[first : first + size]]
            chunk = source.select(chosen)
            frames, mask = chunk.for_alignment(), chunk.counted()
            found = register(frames, motion, method, mask=mask)
            if last is not None and not found.converged.all():
                start = found.transforms.where(found.converged[:, None, None], last)
                found = max(
                    found,
                    register(frames, motion, method, mask=mask, start=start),
                    key=lambda r: int(r.converged.sum()),
                )
            last = found.transforms[found.converged][-1]
            parts.append((chosen, found))
    return _joined(parts, len(source))


def _joined(parts: list[tuple[list[int], Registration]], count: int) -> Registration:
    places = {frame: place for place, frame in enumerate(frame for chosen, _ in parts for frame in chosen)}
    order, results = [places[frame] for frame in range(count)], [found for _, found in parts]
    fields = ("transforms", "converged", "residual", "standard_error")
    tensors = {name: torch.cat([getattr(found, name) for found in results])[order] for name in fields}
    reasons = [reason for found in results for reason in found.reasons]
    flows = [found.flow for found in results if found.flow is not None]
    finest = max((flow.shape[2:] for flow in flows), default=None)
    return replace(
        results[0],
        **tensors,
        motion=max((found.motion for found in results), key=[*MOTION_MODELS, "flow"].index),
        reasons=tuple(reasons[place] for place in order),
        flow=torch.cat([F.interpolate(flow, finest, mode="bilinear") for flow in flows])[order] if flows else None,
    )
