"""The mark on written files, which keeps one run's output out of the next run's input."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchsr.io.frame import Header

# Stored as the file's Software field. The number is the version of this convention.
IMAGE = "torchsr image 1"  # written without `like`: a frame or a result
DERIVED = "torchsr derived 1"  # written like a burst, at its size: a processed frame, or a result at scale 1
RESULT = "torchsr result 1"  # written like a burst, at another size


def earlier_output(files: Mapping[Path, Sequence[Header]], *, beside_video: bool) -> list[Path]:
    """Those of a folder's files that are taken for results of the others."""
    kept = sum(len(frames) for frames in files.values() if frames[0].software not in (IMAGE, DERIVED, RESULT))
    skipped = []
    for tag in (IMAGE, DERIVED, RESULT):
        tagged = [path for path, frames in files.items() if frames[0].software == tag]
        # Saved frames are not given up for a stray picture that they outnumber.
        if not beside_video and (not kept or (tag != RESULT and len(tagged) > kept)):
            kept += len(tagged)
        else:
            skipped += tagged
    return skipped
