import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    COARSE,
    F32,
    F64,
    METHODS,
    NOISES,
    TYPES,
    Recorded,
    Wavy,
    all_close,
    close,
    defect,
    plain_torch,
    rotations,
    skew_of_norm,
    with_gradients,
)

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
sizes = st.sampled_from([2, 3, 4, 7])
dtypes = st.sampled_from([F32, F64])


@st.composite
def problems(draw, blind=False):
    torch.manual_seed(draw(st.integers(0, 100)))
    n = draw(sizes)
    dtype = draw(dtypes)
    dt = 10 ** draw(st.floats(-6, 0))
    noise = draw(st.sampled_from(NOISES))
    sde_type = draw(st.sampled_from(TYPES))
    sde = Wavy(n, noise, sde_type, blind=blind).to(dtype)
    R0 = rotations(*draw(st.lists(st.integers(1, 3), min_size=1, max_size=2)), n=n, dtype=dtype)
    bm = Recorded.draw(4, R0[..., 0, 0].numel(), sde.noise_dim, 2 * dt, dtype)
    method = draw(st.sampled_from(METHODS))

    def solve(R0, bm=bm):
        return son.sdeint(sde, R0, [0, dt, 2 * dt], bm, method, dt)

    return solve, R0, bm, 100 * torch.finfo(dtype).eps


@quick
@given(problems())
def test_results_are_rotations(problem):
    solve, R0, _, tolerance = problem
    Rs = solve(R0)
    assert Rs.shape == (3, *R0.shape) and Rs.dtype == R0.dtype
    assert defect(Rs) < tolerance and (torch.linalg.det(Rs) > 0).all()


@quick
@given(problems(blind=True))
def test_left_equivariance(problem):
    solve, R0, _, tolerance = problem
    Q = rotations(9, n=R0.shape[-1], dtype=R0.dtype)[-1].T
    close(solve(Q @ R0), Q @ solve(R0), tolerance)


@quick
@given(problems())
def test_fast_equals_plain(problem):
    solve, R0, _, tolerance = problem
    with plain_torch():
        expected = with_gradients(solve(R0.requires_grad_()), [R0])
    all_close(with_gradients(solve(R0), [R0]), expected, 10 * tolerance)


@quick
@given(problems(), st.booleans())
def test_a_sample_does_not_depend_on_its_batch(problem, plain):
    solve, R0, bm, tolerance = problem
    R0 = R0.flatten(0, -3)
    bm.dW[:, 1:] *= 30  # so that the other samples split
    alone = solve(R0[:1], Recorded(bm.dW[:, :1], 4 * bm.h))
    with plain_torch() if plain else torch.enable_grad():
        close(solve(R0)[:, :1], alone, tolerance)


@quick
@given(sizes, dtypes, st.one_of(st.floats(0, 7), st.just(torch.pi), st.floats(0, 1e-6)))
def test_exp_inverts_log(n, dtype, angle):
    R = torch.linalg.matrix_exp(skew_of_norm([angle, angle / 2], n))
    close(son.exp(son.log(R.to(dtype))), R, 100 * torch.finfo(dtype).eps)
