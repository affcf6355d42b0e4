"""The mark on written files, which keeps one run's output out of the next run's input."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchsr.io.frame import Header

# Stored as the file's Software field. The number is the version of this convention.
IMAGE = "torchsr image 1"  # written without `like`: a frame or a result
DERIVED = "torchsr derived 1"  # written like a burst, at its size: a processed frame, or a result at scale 1
RESULT = "torchsr result 1"  # written like a burst, at another size
_TAGS = {IMAGE, DERIVED, RESULT}


def earlier_output(files: Mapping[Path, Sequence[Header]], *, beside_video: bool) -> list[Path]:
    """Those of a folder's files that are taken for results of the others."""
    counts = Counter(header.software for frames in files.values() for header in frames)
    foreign = sum(count for tag, count in counts.items() if tag not in _TAGS)
    if beside_video or foreign >= max(counts[IMAGE], counts[DERIVED], 1):
        outputs = set(_TAGS)
    else:  # the frames were saved by write_image too: they are the most numerous kind
        outputs = _TAGS - {max(IMAGE, DERIVED, key=counts.__getitem__)}
    skipped = [path for path, frames in files.items() if frames[0].software in outputs]
    return skipped if beside_video or len(skipped) < len(files) else []
