import copy
import pickle
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsr
from torchsr import geometry, nn, objectives, operators, simulate


class PeakBytes(TorchDispatchMode):
    """The most memory that tensors made within it hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
        if large := [t.untyped_storage() for t in tensors if t.layout == torch.strided and t.numel() > 500]:
            self.live.update(large)
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.live))
        return result


def test_a_batch_is_a_loop(make_layer, batch):
    layer, (bursts, transforms) = make_layer(iterations=10), batch
    given = {
        "bursts": bursts * torch.tensor([1, 100]).view(2, 1, 1, 1, 1),
        "transforms": transforms,
        "weights": bursts.flip(3),
        "weight": torch.tensor([0.01, 0.3]),
        "psf": torch.tensor([0.2, 0.5]),
    }
    loop = [layer(**{name: value[index, None] for name, value in given.items()}) for index in range(2)]
    torch.testing.assert_close(layer(**given), torch.cat(loop))


def test_gradients_reach_a_network_that_computes_the_arguments(make_layer, batch):
    layer, (bursts, transforms) = make_layer(iterations=10), batch
    mixing = torch.full((6, 5), 0.1, dtype=torch.float64, requires_grad=True)
    dx, dy, sigma, weight, trust, level = (mixing @ bursts.mean((2, 3, 4)).T).sigmoid()
    image = layer(
        bursts,
        transforms @ geometry.shift_matrices(torch.stack([dx, dy], 1))[:, None],
        psf=sigma,
        weight=weight,
        weights=bursts ** trust.view(2, 1, 1, 1, 1),
        prior_image=level.view(2, 1, 1, 1) * torch.linspace(0, 1, 18).expand(2, 2, 14, 18),
    )
    image.square().sum().backward()
    assert (mixing.grad.abs() > 1e-8).all()
    # DistributedDataParallel needs one even in the weight that was overridden.
    assert all(parameter.grad is not None for parameter in layer.parameters())


def test_ten_times_the_iterations_hold_the_same_memory(make_layer, batch):
    peaks = []
    for iterations in (20, 200):
        layer = make_layer(iterations=iterations, weight=1e-3)
        with PeakBytes() as memory:
            layer(batch[0][:1].requires_grad_(), batch[1][:1]).square().sum().backward()
        peaks.append(memory.peak)
    assert 0 < peaks[1] <= 1.1 * peaks[0]


@pytest.fixture(scope="module")
def wide():
    """Frames wider than the 256 whole numbers that bfloat16 can count, which it holds exactly."""
    scene = torch.rand(1, 12, 200, generator=torch.Generator().manual_seed(0))
    made = simulate.burst(scene, 5, (20, 300), motion="translation")
    return made.frames.bfloat16(), made.transforms


def test_half_precision_does_not_reach_coordinates(make_layer, wide):
    layer, frames, transforms = make_layer(iterations=10), wide[0][None], wide[1][None]
    wanted = layer(frames.float(), transforms)
    torch.testing.assert_close(layer(frames, transforms), wanted.bfloat16())
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(frames.float(), transforms)
    torch.testing.assert_close(found, wanted, atol=0.01, rtol=0)
    gradients = (torch.autograd.grad(image.square().sum(), layer.log_weight) for image in (found, wanted))
    torch.testing.assert_close(*gradients, rtol=0.05, atol=0)
    torch.testing.assert_close(layer.bfloat16()(frames, transforms).float(), wanted, atol=0.02, rtol=0)


def test_super_resolve_in_every_mode(wide):
    frames = wide[0].float().requires_grad_()
    wanted = torchsr.super_resolve(frames, method="fast")
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        with mode:
            torch.testing.assert_close(torchsr.super_resolve(frames, method="fast").image, wanted.image)
    half = torchsr.super_resolve(wide[0], method="fast")
    torch.testing.assert_close(half.transforms, wanted.transforms)
    torch.testing.assert_close(half.image, wanted.image.bfloat16())
    for clone in (copy.deepcopy(wanted), pickle.loads(pickle.dumps(wanted))):
        assert torch.equal(clone.image, wanted.image)


def test_copies_and_states_give_the_same_image(make_layer, batch, device):
    def make():
        return make_layer(iterations=10, psf=operators.GaussianPSF(0.3, learnable=True), camera=operators.Polygon)

    layer, fresh = make(), make()
    layer(*batch).square().sum().backward()
    torch.optim.Adam(layer.parameters(), 0.05).step()
    wanted = layer(*batch)
    assert not torch.allclose(fresh(*batch), wanted)
    fresh.load_state_dict(layer.state_dict())
    for clone in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(clone(*batch), wanted)
    moved = layer.to(device, torch.float64)(*(tensor.to(device) for tensor in batch))
    torch.testing.assert_close(moved.cpu(), wanted, atol=1e-5, rtol=0)


def test_a_newer_state_is_refused(make_layer):
    model = torch.nn.Sequential(make_layer())
    with pytest.raises(ValueError, match="upgrade"):
        model.load_state_dict(model.state_dict() | {"0.version": torch.tensor(2)})


def test_no_tensor_is_made_on_the_default_device(batch):
    layer = nn.SuperResolution(iterations=5, psf=0.3, prior=objectives.Laplacian())
    wanted = layer(*batch)
    with torch.device("meta"):
        assert torch.equal(layer(*batch), wanted)


@pytest.mark.parametrize("prior", [None, objectives.TotalVariation(), lambda image: image.diff().cosh().sum()])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(batch, prior, mode):
    layer = nn.SuperResolution(iterations=10, prior=prior, camera=operators.Polygon)
    with mode():
        found = layer(*(tensor.clone() for tensor in batch), weight=torch.tensor([0.1, 0.2]).double())
    assert not found.requires_grad
    assert torch.equal(found, layer(*batch, weight=torch.tensor([0.1, 0.2])))


def test_a_frozen_layer_records_nothing(make_layer, batch):
    layer = make_layer(iterations=5).requires_grad_(False)
    image = layer(*batch)
    assert not image.requires_grad
    with torch.inference_mode():
        assert torch.equal(layer(*batch), image)


def test_the_next_call_uses_the_motion_that_an_optimizer_changed(make_layer, batch):
    layer, fresh = (make_layer(iterations=10, camera=operators.Polygon) for _ in range(2))
    motion = geometry.Affine.from_matrices(batch[1][0])
    camera, bursts = operators.Polygon(motion, (7, 9)), batch[0][:1]
    before = layer(bursts, motion()[None])
    (camera(before) - bursts).square().sum().backward()
    torch.optim.Adam(motion.parameters(), 0.01).step()
    after, changed = layer(bursts, motion()[None]), motion().detach().clone()
    assert not torch.allclose(after, before)
    assert torch.equal(after, fresh(bursts, changed[None]))
    camera_now = operators.Polygon(changed, (7, 9))
    both = (camera.valid & camera_now.valid)[:, None]
    torch.testing.assert_close(camera(after) * both, camera_now(after) * both)
