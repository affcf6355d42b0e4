import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

FINE = 3


class Camera:
    """Aliased views of a photograph under known motion, drawn without the library."""

    def __init__(self):
        self.photo = data.camera() / 255

    def poses(self, shape, *rows):
        """The identity, then a matrix for each dict of shift, degrees, zoom, shear and tilt."""
        center = np.array([[1, 0, (shape[1] - 1) / 2], [0, 1, (shape[0] - 1) / 2], [0, 0, 1]])

        def pose(shift=(0, 0), degrees=0, zoom=1, shear=0, tilt=(0, 0)):
            c, s = zoom * np.cos(np.radians(degrees)), zoom * np.sin(np.radians(degrees))
            matrix = center @ [[c, shear - s, shift[0]], [s, c, shift[1]], [*tilt, 1]] @ np.linalg.inv(center)
            return matrix / matrix[2, 2]

        return torch.tensor(np.stack([np.eye(3), *(pose(**row) for row in rows)]))

    def shoot(self, shape, transforms, *, noise=1.0, photo=None):
        """Frames `(K, 1, H, W)`, with noise in 8-bit levels."""
        photo = self.photo if photo is None else photo
        y, x = (np.mgrid[: shape[0] * FINE, : shape[1] * FINE] + 0.5) / FINE - 0.5
        frames = []
        for matrix in transforms.numpy():
            u, v, w = (row[0] * x + row[1] * y + row[2] for row in matrix)
            at = [
                (p / w - (side - 1) / 2) * FINE + whole / 2
                for p, side, whole in zip((v, u), shape, photo.shape, strict=True)
            ]
            view = ndimage.map_coordinates(photo, at, order=1, mode="reflect")
            frames.append(view.reshape(shape[0], FINE, shape[1], FINE).mean((1, 3)))
        frames = np.stack(frames)[:, None]
        return torch.tensor(frames + np.random.default_rng(0).normal(0, noise / 255, frames.shape)).float()

    def error(self, shape, found, truth):
        """The root mean square distance in pixels, in the worst frame."""
        y, x = np.mgrid[: shape[0], : shape[1]]
        a, b = (t.cpu().numpy() @ np.stack([x.ravel(), y.ravel(), np.ones(x.size)]) for t in (found, truth))
        return np.sqrt(((a[:, :2] / a[:, 2:] - b[:, :2] / b[:, 2:]) ** 2).sum(1).mean(1)).max()

    def handheld(self, shape, count=4, **options):
        rng = np.random.default_rng(1)
        rows = [{"shift": rng.uniform(-2, 2, 2), "degrees": rng.uniform(-2, 2)} for _ in range(count - 1)]
        truth = self.poses(shape, *rows)
        return self.shoot(shape, truth, **options), truth


@pytest.fixture(scope="session")
def camera():
    return Camera()
