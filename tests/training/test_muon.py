import copy

import pytest
import torch

from hf_ocrpost.training.muon import MuonAdamW


def layer_and_optimizer():
    torch.manual_seed(0)
    layer = torch.nn.Linear(12, 6)
    groups = [{"params": [layer.weight], "is_hidden": True}, {"params": [layer.bias]}]
    return layer, MuonAdamW(groups, lr=0.01, weight_decay=0)


def step(layer, optimizer, seed):
    inputs = torch.randn(40, 12, generator=torch.Generator().manual_seed(seed)) * torch.logspace(0, -1, 12)
    optimizer.zero_grad()
    (layer(inputs) - inputs[:, 6:] - 1).square().mean().backward()
    optimizer.step()


def test_a_matrix_moves_about_equally_in_every_direction_and_a_bias_as_under_adam():
    layer, optimizer = layer_and_optimizer()
    before = copy.deepcopy(layer)

    step(layer, optimizer, 0)

    sizes = torch.linalg.svdvals((layer.weight - before.weight).detach())
    assert sizes.max() < 2 * sizes.min()
    assert (layer.bias - before.bias).tolist() == pytest.approx([0.01] * 6, rel=0.01)


def test_it_resumes_from_its_saved_state():
    layer, optimizer = layer_and_optimizer()
    resumed, resumed_optimizer = layer_and_optimizer()
    step(layer, optimizer, 0)
    resumed.load_state_dict(layer.state_dict())
    resumed_optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))

    step(layer, optimizer, 1)
    step(resumed, resumed_optimizer, 1)

    assert torch.equal(layer.weight, resumed.weight) and torch.equal(layer.bias, resumed.bias)


@pytest.mark.parametrize("shape", [(512, 400), (389, 400)])
def test_a_large_matrix_moves_against_its_gradient_as_far_as_a_small_one(shape):
    torch.manual_seed(0)
    matrix = torch.nn.Parameter(torch.zeros(shape))
    matrix.grad = gradient = torch.randn(shape) * torch.logspace(0, -1, shape[0])[:, None]

    MuonAdamW([{"params": [matrix], "is_hidden": True}], lr=1, weight_decay=0).step()

    assert matrix.detach().square().mean().sqrt() == pytest.approx(0.2, rel=0.3)
    assert torch.cosine_similarity(matrix.detach(), -gradient).min() > 0.5
