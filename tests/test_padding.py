import numpy as np

from mbrjax.padding import Capacity, gather, scatter_add, stack


def test_indices_are_padded_with_minus_one_which_reads_and_writes_nothing():
    index, value = stack([(np.array([1]), np.array([5.0])), (np.array([0, 1]), np.array([2.0, 3.0]))])
    assert index.tolist() == [[1, -1], [0, 1]] and value.tolist() == [[5, 0], [2, 3]]
    assert gather(np.array([7, 8]), index).tolist() == [[8, 0], [7, 8]]
    assert scatter_add(np.zeros(2), index, value + 1).tolist() == [3, 10]


def test_shapes_only_grow_and_leave_room():
    capacity = Capacity()
    sizes = [len(capacity.pad(np.zeros(rows))) for rows in (1000, 1100, 10, 2000, 2200)]
    assert sizes == [1152, 1152, 1152, 2304, 2304]
    assert len(Capacity().pad(np.zeros(1000), more_to_come=False)) == 1024
