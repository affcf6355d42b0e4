import pytest
import torch

from torchsr.solvers import implicit_minimizer


@pytest.mark.parametrize("size", [1, 1e-25, 1e25, 0])
def test_gradients_are_those_of_a_dense_solve_at_any_size(size):
    random = torch.Generator().manual_seed(0)
    root, rhs, probe = (torch.randn(shape, generator=random) for shape in ((9, 5), 5, 5))
    inputs = root.requires_grad_(), rhs.requires_grad_()
    matrix = root.T @ root
    dense = torch.linalg.solve(matrix, rhs)
    x = implicit_minimizer(dense.detach(), matrix @ dense.detach() - rhs, lambda v: matrix @ v)
    found, wanted = (torch.autograd.grad(y, inputs, probe * size, retain_graph=True) for y in (x, dense))
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-4 * size)


def test_an_overflowed_gradient_reaches_the_loss_scaler():
    rhs = torch.ones(2, requires_grad=True)
    implicit_minimizer(torch.ones(2), 1 - rhs, lambda v: v).backward(torch.tensor([torch.inf, 1]))
    assert not rhs.grad.isfinite().all()


def test_a_second_derivative_is_refused():
    rhs = torch.ones(2, requires_grad=True)
    x = implicit_minimizer(torch.ones(2), 1 - rhs, lambda v: v)
    (first,) = torch.autograd.grad(x.square().sum(), rhs, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        first.sum().backward()
