"""The helpers that take a different way by the size of their input, or by its device."""

import math

import pytest
import torch

from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import assert_same
from torch_rankece._state.chunks import at, dot
from torch_rankece._state.tally import most_repeated, repeated_columns


@pytest.mark.parametrize("shape", [(1, 50), (3, 50), (3, 12_000), (300, 100), (2, 100, 100)])
def test_dot_gives_each_rows_inner_product(shape):
    x = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x[1:2, ..., 5:7] = x.new_tensor([0, math.inf])
    assert_same(dot(at(x), at(x, 1)), torch.einsum("...i,...i", at(x), at(x, 1)))


def test_both_devices_find_the_repeated_ties():
    count = torch.tensor([[1, 1, 1, 1], [2, 1, 9, 0], [0, 0, 0, 0], [1, 1, 1, 3]]).int()
    with accelerator(CPU) as device:
        for x in count, count.to(device):
            assert most_repeated(x) == 2
            assert repeated_columns(x, 2).tolist() == [[4, 4], [0, 2], [4, 4], [3, 4]]
