"""Both routines that may be chosen to sort on a CPU."""

import pytest
import torch

from torch_rankece._state import exact as sorting


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize("shape", [(1, 2**18 + 1), (1, 2**19 + 1), (9, 2**15)])
@pytest.mark.parametrize("by_torch", [False, True])
def test_either_routine_sorts(monkeypatch, dtype, shape, by_torch):
    monkeypatch.setattr(sorting, "_torch_is_faster", lambda dtype: by_torch)
    monkeypatch.setattr(sorting, "_HALVED_FROM", 2**19)
    keys = torch.randint(torch.iinfo(dtype).max, shape, dtype=dtype)
    keys[:, ::3] = keys[0, 1]
    assert sorting.sort(keys.clone()).tolist() == [sorted(row) for row in keys.tolist()]
