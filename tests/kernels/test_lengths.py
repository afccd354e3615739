"""Many numbers of rotations share one kernel, and each equals plain torch in value and gradient."""

import math
import warnings

import pytest
import torch
from support import F32, F64, all_close, plain_torch, rotations, with_gradients
from torch import nn
from torch.nn.functional import pad

import torchsde_son as son
from torchsde_son._compiler.capture import cache
from torchsde_son._compiler.native import build, gate
from torchsde_son._compiler.native.launch_march import March

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*is coarse"),
    pytest.mark.filterwarnings("error:.*cannot compile"),
]

HIDDEN = 40
MARK = 12345.0
GUARD = 64  # numbers on each side of an output


@pytest.fixture(autouse=True)
def empty_caches(monkeypatch):
    for name, empty in ("_programs", {}), ("_plans", []), ("_families", {}):
        monkeypatch.setattr(cache, name, empty)


@pytest.fixture(autouse=True)
def guard_zones(monkeypatch):
    """Every output starts as NaN, between numbers that must stay as they are."""
    zones = []

    def allocate(shape, strides, dtype):
        whole = torch.full((math.prod(shape) + 2 * GUARD,), MARK, dtype=dtype)
        zones.extend([whole[:GUARD], whole[-GUARD:]])
        # Through NumPy, so that it has a storage of its own, as a new tensor does.
        return torch.from_numpy(whole.numpy()[GUARD:-GUARD].reshape(shape)).fill_(math.nan)

    monkeypatch.setattr(gate, "allocate", allocate)
    yield
    assert all((zone == MARK).all() for zone in zones)


@pytest.fixture
def loaded(monkeypatch):
    """Lists the programs that are compiled, or else read from the disk."""
    names = []
    load = build.load_machine_code

    def noted(program, itemsize, fixed):
        names.append(program.write.__name__)
        return load(program, itemsize, fixed)

    monkeypatch.setattr(build, "load_machine_code", noted)
    return names


def ring(sde, t, R):
    return R[..., 0] * R.roll(1, dims=1)[..., 1]


def chain(sde, t, R):
    bonds = son.vee(R[:, :-1].mT @ R[:, 1:])
    return pad(bonds, (0, 0, 0, 1)) - pad(bonds, (0, 0, 1, 0))


def edges(sde, t, R):
    messages = R[:, sde.origin, 0] * R[:, sde.target, 1]
    return torch.zeros_like(R[..., 0]).index_add(1, sde.target, messages)


def attention(sde, t, R):
    """On positions that are the running sums of the bonds."""
    positions = R[..., 0].cumsum(1) / 10
    weights = (R[..., 1] @ positions.mT).softmax(-1)
    return weights @ R[..., 2] - positions.amax(1, keepdim=True)


def mean_and_data(sde, t, R):
    """With data for each sample, one piece of it stored with the residues first."""
    return R[..., 0].mean(1, keepdim=True) * sde.data.transpose(0, 1) + R[..., 2] * (sde.own * t)


class Protein(son.SOnSDE):
    """A network for each residue, which sees a feature of its own and what its neighbours send."""

    def __init__(self, coupling, length, batch=2):
        super().__init__(3, "isotropic", rotations=length)
        self.coupling = coupling
        self.net = nn.Sequential(nn.Linear(8, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 3))
        self.features = nn.Parameter(torch.randn(length, 2))
        self.data = nn.Parameter(torch.randn(length, batch, 3))
        self.own = nn.Parameter(torch.randn(batch, length, 3))
        self.origin, self.target = torch.randint(length, (2, 3 * length + 5))

    def drift(self, t, R):
        features = self.features.expand(len(R), -1, -1)
        return self.net(torch.cat([R[..., 0], self.coupling(self, t, R), features], -1))

    def diffusion(self, t, R):
        return 0.2


def compare(sde, batch, dtype=F64):
    """Over enough steps to include a correction of the rounding."""
    sde.to(dtype)
    R = rotations(batch, sde.rotations, dtype=dtype).requires_grad_()
    inputs = [R, sde.features, *sde.net.parameters()]
    if sde.coupling is mean_and_data:
        inputs += [sde.data, sde.own]

    def solve(compiled):
        Rs = son.sdeint(sde, R, [0, 0.05, 0.18], dt=0.01, seed=3, options={"compile": compiled})
        return with_gradients(Rs, inputs)

    actual = solve(True)
    with plain_torch():
        expected = solve(False)
    all_close(actual, expected, 1e-11 if dtype == F64 else 1e-4)


def test_new_lengths_compile_nothing(loaded):
    """One is the width of a layer, one a power of two, and two are primes."""

    def coupling(sde, t, R):
        return edges(sde, t, R) + R[..., 2].cumsum(1).softmax(1)

    compare(Protein(coupling, 50), batch=2)
    loaded.clear()
    for length in HIDDEN, 64, 37, 131:
        compare(Protein(coupling, length), batch=2)
    assert not loaded


@pytest.mark.sweep
@pytest.mark.parametrize("coupling", [ring, chain, edges, attention, mean_and_data])
@pytest.mark.parametrize(("batch", "dtype"), [(1, F32), (2, F64), (3, F32), (8, F32), (40, F32)])
def test_every_remainder_of_a_length(coupling, batch, dtype, loaded):
    """One length is the largest batch, and there are more than the limit on recompiling."""
    for length in *range(33, 50), 64, 101:
        compare(Protein(coupling, length, batch), batch, dtype)
    assert loaded.count("forward") <= 2
    assert loaded.count("backward") <= 2


@pytest.mark.sweep
def test_new_edges_at_each_of_many_lengths(loaded):
    """The second set of edges at a length is read as data."""
    for length in 33, 33, 33, 47, 47, 80, 80, 131, 131, 131:
        compare(Protein(edges, length), batch=2)
    assert loaded.count("backward") <= 2


class Sliding(son.SOnSDE):
    """Its code depends on the `power`, and not on the number of rotations."""

    def __init__(self, length, power=1):
        super().__init__(2, "isotropic", rotations=length)
        self.power = power

    def drift(self, t, R):
        return R.roll(1, dims=1)[..., 0, :1] ** self.power


def simulate(length, power=1, batch=2):
    """The warning of a fallback, if there is one."""
    sde = Sliding(length, power)
    R = rotations(batch, length, n=2)
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        actual = son.sdeint(sde, R, [0, 0.05], dt=0.01, options={"compile": True})
    with plain_torch():
        all_close([actual], [son.sdeint(sde, R, [0, 0.05], dt=0.01)], 1e-12)
    return "".join(str(x.message) for x in caught)


def test_only_new_machine_code_counts_towards_the_limit(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_VARIANTS", 1)
    monkeypatch.setattr(cache, "_SOLVES_TO_PROVE", 3)
    assert not any(simulate(length, power=2) for length in (70, 71, 72))
    assert "keep changing" in simulate(70, power=3)
    assert not simulate(73, power=2)
    assert not simulate(71, power=3)
    assert len(cache._plans) == 4
    assert not simulate(72, power=3)  # the third solve that needs this kernel
    assert len(cache._plans) == 5
    assert not simulate(70, power=3)
    assert len(cache._plans) == 6


def test_lengths_that_never_end_meet_a_limit_too(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_LOWERINGS", 2)
    messages = [simulate(length, power=2) for length in (70, 71, 72, 73)]
    assert ["keep changing" in message for message in messages] == [False, False, True, False]


@pytest.mark.parametrize(("bound", "value"), [("_MOST_FLEXIBLE", 1), ("_MOST_TABLE_BYTES", 0)])
def test_the_tables_in_memory_are_bounded(bound, value, monkeypatch):
    monkeypatch.setattr(cache, bound, value)
    assert not any(simulate(length, power=2) for length in (70, 71, 72, 70))
    assert len(cache._plans) == len(cache._programs) == 1


def test_a_table_holds_a_launch_to_its_own_shapes_and_code(monkeypatch):
    launches = []
    launch = March.__call__

    def noted(self, *arguments):
        launches.append((self, arguments))
        return launch(self, *arguments)

    monkeypatch.setattr(March, "__call__", noted)
    cases = []
    for length, power in (70, 2), (71, 2), (70, 3):
        simulate(length, power)
        cases.append(launches[-1])
    (short, of_short), (long, of_long), (other, _) = cases
    assert short.routine.forward.code == long.routine.forward.code
    assert launch(short, *of_short) is not None
    assert launch(short, *of_long) is None
    assert launch(long, *of_short) is None
    short.routine.forward = short.routine.forward._replace(table=other.routine.forward.table)
    assert launch(short, *of_short) is None


class Uncoupled(Sliding):
    def drift(self, t, R):
        return R[..., 0, :1]


@pytest.mark.sweep
def test_half_the_batch_with_half_the_rotations():
    """Every size on the tape then changes as if it were the batch."""
    for batch, length in (4, 140), (2, 70):
        R = rotations(batch, length, n=2)
        sde = Uncoupled(length)
        actual = son.sdeint(sde, R, [0, 0.05], dt=0.01, options={"compile": True})
        all_close([actual], [son.sdeint(sde, R, [0, 0.05], dt=0.01)], 1e-12)


class Led(Sliding):
    def drift(self, t, R):
        gaps = (R.mT @ R.roll(1, dims=1)).tanh()
        return gaps[..., 0, :1] * gaps[:, 5:6, 0, 1:]


@pytest.mark.parametrize("length", [20, pytest.param(70, marks=pytest.mark.sweep)])
def test_one_entry_of_many_matrices_is_read_from_its_own_place(length):
    """The `tanh` is cut into a slice for each entry, so that neighbours lie apart."""
    R = rotations(2, length, n=2)
    actual = son.sdeint(Led(length), R, [0, 0.05], dt=0.01, options={"compile": True})
    all_close([actual], [son.sdeint(Led(length), R, [0, 0.05], dt=0.01)], 1e-12)
