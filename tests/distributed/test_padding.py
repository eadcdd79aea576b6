"""unpadded()."""

import itertools

import pytest
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset
from tqdm import tqdm

from torch_rankece import unpadded


@pytest.mark.parametrize("shuffle", [False, True])
def test_the_ranks_together_see_every_sample_once(shuffle):
    for size, world, batch_size in itertools.product(range(1, 12), (2, 3, 8), (1, 2, 5)):
        data, seen = list(range(size)), []
        for rank in range(world):
            sampler = DistributedSampler(data, world, rank, shuffle=shuffle)
            for batch, real in unpadded(DataLoader(data, batch_size, sampler=sampler)):
                seen += batch[real].tolist()
        assert sorted(seen) == data


@pytest.mark.parametrize("where", ["sampler", "loader"])
def test_drop_last_loses_no_further_sample(where):
    data = list(range(9))
    sampler = DistributedSampler(data, 2, 1, shuffle=False, drop_last=where == "sampler")
    loader = DataLoader(data, 2, sampler=sampler, drop_last=where == "loader")
    assert [x for batch, real in unpadded(loader) for x in batch[real].tolist()] == [1, 3, 5, 7]


def test_any_other_iterable_is_passed_through():
    assert [batch[real] for batch, real in unpadded([[1, 2], [3]])] == [[1, 2], [3]]


class Backwards(BatchSampler):
    def __iter__(self):
        return reversed(list(super().__iter__()))


def test_a_reordering_batch_sampler_warns_and_drops_nothing():
    data = list(range(9))
    loader = DataLoader(data, batch_sampler=Backwards(DistributedSampler(data, 2, 1), 2, False))
    with pytest.warns(UserWarning, match="Backwards may reorder"):
        assert sum(len(batch[real]) for batch, real in unpadded(loader)) == 5


class Stream(IterableDataset):
    def __init__(self, size):
        self.size = size

    def __iter__(self):
        return iter(range(self.size))


class Counted(Stream):
    def __len__(self):
        return self.size


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"split_batches": True}, {"even_batches": False}])
@pytest.mark.parametrize("kind", [range, Counted, Stream])
def test_the_loaders_of_accelerate(more, kind):
    prepare = pytest.importorskip("accelerate.data_loader").prepare_data_loader
    for size, world, batch_size in itertools.product(range(1, 27), (2, 3), (6, 12)):
        data, seen = kind(size), []
        for rank in range(world):
            loader = prepare(DataLoader(data, batch_size), None, world, rank, **more)
            seen += [x for batch, real in unpadded(loader) for x in batch[real].tolist()]
        assert sorted(seen) == list(range(size))


def test_a_loop_that_breaks_leaves_accelerates_loader_as_it_was():
    prepare = pytest.importorskip("accelerate.data_loader").prepare_data_loader
    loader = prepare(DataLoader(stream := Stream(43), 8), None, 2, 1)
    for _ in unpadded(loader):
        break
    assert loader.dataset.dataset is stream
    assert sum(len(batch[real]) for batch, real in unpadded(loader)) == 19


@pytest.mark.parametrize(
    ("data", "workers", "cause"),
    [(Stream(9), 0, "data set has no length"), (Counted(9), 2, "several worker processes")],
)
def test_the_warning_names_the_true_cause(data, workers, cause):
    shard = pytest.importorskip("accelerate.data_loader").IterableDatasetShard(data, 2, False, 2, 1)
    with pytest.warns(UserWarning, match=cause):
        next(unpadded(DataLoader(shard, 2, num_workers=workers)))


def test_a_progress_bar_is_seen_through():
    data = list(range(9))
    loader = DataLoader(data, 2, sampler=DistributedSampler(data, 2, 1))
    assert sum(len(batch[real]) for batch, real in unpadded(tqdm(loader))) == 4


def test_an_unknown_sharded_sampler_warns_and_its_advice_works():
    class Sharded(list):
        def __init__(self):
            super().__init__([1, 3, 0])
            self.num_replicas = 2

    data = list(range(5))
    with pytest.warns(UserWarning, match=r"Sharded shards.*range\(rank"):
        assert len(list(unpadded(DataLoader(data, sampler=Sharded())))) == 3
    loaders = [DataLoader(data, sampler=range(rank, len(data), 2)) for rank in range(2)]
    assert sorted(int(x[real]) for loader in loaders for x, real in unpadded(loader)) == data
