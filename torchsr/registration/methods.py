"""The ways from frames to motion, by name."""

from collections.abc import Callable
from dataclasses import dataclass

from torchsr._checks import check_choice
from torchsr.geometry import MOTION_MODELS, Affine, Motion
from torchsr.registration.alignment import Alignment
from torchsr.registration.consistent import consistent, farsiu
from torchsr.registration.features import align_features
from torchsr.registration.lucas_kanade import lucas_kanade
from torchsr.registration.optimal_filter import optimal_filter
from torchsr.registration.peak_fit import fit_correlation_peak
from torchsr.registration.phase_plane import fit_phase_plane
from torchsr.registration.recovery import align_with_recovery


@dataclass(frozen=True)
class Method:
    """A way to register a burst.

    Attributes:
        function: `(pyramid, reference, model, start, **options) -> Alignment`, for all `K` frames. `start` is
            `(K, 3, 3)` or None, and the options are the function's keyword-only parameters.
        models: The names of the motion models that it can estimate, simplest first.
    """

    function: Callable[..., Alignment]
    models: tuple[str, ...]


_EVERY_MODEL = tuple(MOTION_MODELS)

METHODS: dict[str, Method] = {
    "auto": Method(align_with_recovery, _EVERY_MODEL),
    "lucas-kanade": Method(lucas_kanade, _EVERY_MODEL),
    "consistent": Method(consistent, _EVERY_MODEL),
    "farsiu": Method(farsiu, _EVERY_MODEL),
    "optimal-filter": Method(optimal_filter, ("translation",)),
    "correlation": Method(fit_correlation_peak, ("translation",)),
    "phase-plane": Method(fit_phase_plane, ("translation",)),
    "features": Method(align_features, _EVERY_MODEL),
}
"""The methods by name."""


def choose_model(method: str, motion: str | None) -> type[Motion]:
    """The model to run a method with: for "auto" and "flow" its richest, and for None affine if it can."""
    models = METHODS[method].models
    if motion is None:
        motion = Affine.name if Affine.name in models else models[-1]
    if check_choice(motion, ("auto", *MOTION_MODELS, "flow"), "motion") in ("auto", "flow"):
        motion = models[-1]
    if motion not in models:
        able = ", ".join(repr(name) for name, other in METHODS.items() if motion in other.models)
        raise ValueError(
            f"method {method!r} estimates only {', '.join(models)}: for motion {motion!r}, use one of {able}"
        )
    return MOTION_MODELS[motion]
