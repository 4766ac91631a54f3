import pytest
import torch

from ray_stackelberg.backend.normals import _equals_torch, last_normals


@pytest.mark.parametrize("seed", range(12))
def test_the_draws_are_torchs_own_from_any_point_of_its_stream(seed):
    assert _equals_torch()  # Otherwise torch itself draws, and this would show nothing.
    sizes = torch.randint(4, 40, (3, 2), generator=torch.Generator().manual_seed(seed)).tolist()
    shapes, wanted = [tuple(each) for each in sizes], [seed % 2 == 0, seed % 3 == 0, True]
    ours, theirs = (torch.Generator().manual_seed(seed) for _ in range(2))
    for generator in (ours, theirs):
        torch.rand(seed * 104, generator=generator)
    for drawn, shape, read in zip(last_normals(ours, shapes, wanted), shapes, wanted, strict=True):
        expected = torch.randn(shape, generator=theirs)
        assert drawn.shape == shape and (not read or torch.allclose(drawn, expected, atol=1e-4))
