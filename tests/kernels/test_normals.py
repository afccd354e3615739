import numpy as np
import pytest
import scipy.stats
import torch
from support import F32, F64, close

from torchsde_son._kernels.threefry import threefry
from torchsde_son._noise.normals import named_normals, normals, plain_named_normals, plain_normals

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("key", "counter", "words"),
    [  # The known answers that come with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_words(key, counter, words):
    result = threefry(key, *torch.tensor(counter), wrap=lambda x: x & 0xFFFFFFFF)
    assert tuple(map(int, result)) == words


@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 5e-6), (F64, 2e-14)])
def test_kernel_equals_plain(dtype, tolerance):
    key = (0xDEADBEEF, 7)
    scales = np.array([1.0, 0.5, 2.0])
    plain = plain_normals(key, 5, torch.tensor(scales, dtype=dtype), torch.arange(5001))[:, :10_001]
    close(normals(key, 5, scales, [10_001], dtype, CPU), plain, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 5e-6), (F64, 2e-14)])
def test_a_named_row_is_that_of_its_key_and_number(dtype, tolerance):
    names = np.array([[0xDEADBEEF, 7, 5], [0, 2**32 - 1, 2**31 + 2**16]], np.uint32)
    one = torch.ones(1, dtype=dtype)
    rows = [plain_normals(key, row, one, torch.arange(50)) for *key, row in names.tolist()]
    close(named_normals(names, [100], dtype, CPU), torch.cat(rows), tolerance)
    plain = plain_named_normals(torch.tensor(names.tolist()), torch.arange(50), dtype)
    close(plain, torch.cat(rows), tolerance)


def test_they_are_independent_standard_normals():
    x = normals((1, 2), 0, np.ones(1000), [1000], F64, CPU).numpy()
    assert scipy.stats.kstest(x.ravel(), "norm").pvalue > 0.01
    assert scipy.stats.kurtosis(x.ravel()) == pytest.approx(0, abs=0.02)
    for y in x, x**2 - 1:
        assert abs((y[1:] * y[:-1]).mean()) < 0.004 * y.var()
        assert abs((y[:, 1:] * y[:, :-1]).mean()) < 0.004 * y.var()
