"""Two processes on loopback find the gradient that one finds on the joined batch."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from support import Recorded, all_close, rotations
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchsde_son as son

CASES = [(n, solve) for n in (3, 4) for solve in (son.sdeint, son.sdeint_adjoint)]


class Model(torch.nn.Module):
    def __init__(self, n, solve):
        super().__init__()
        self.sde, self.solve = son.NeuralSDE(n, hidden=8).double(), solve

    def forward(self, R0, dW):
        Rs = self.solve(self.sde, R0, [0, 0.1, 0.4], Recorded(dW, 0.4), dt=0.01)
        return Rs[:, :, 0].sin().mean()


def gradients(samples, wrap=lambda model: model):
    found = []
    for n, solve in CASES:
        torch.manual_seed(0)
        model = wrap(Model(n, solve))
        R0, dW = rotations(8, n=n), Recorded.draw(40, 8, n * (n - 1) // 2, 0.4).dW
        for _ in range(2):  # a parameter that DistributedDataParallel missed fails the second time
            model.zero_grad()
            model(R0[samples], dW[:, samples]).backward()
        found += [parameter.grad for parameter in model.parameters()]
    return found


@pytest.mark.sweep
def test_two_processes_give_the_gradient_of_the_joined_batch(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    commands = ([sys.executable, __file__, str(rank), tmp_path] for rank in range(2))
    ranks = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        expected = gradients(slice(None))
        assert [rank.wait(300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for rank in range(2):
        all_close(torch.load(tmp_path / f"{rank}.pt"), expected)


def test_fsdp_inside_the_equation_is_right_or_named(tmp_path, monkeypatch):
    def train(sde, solve):
        solve(sde, R0, [0, 0.1], dt=0.01, seed=0)[:, :, 0].sum().backward()
        return [parameter.grad for parameter in sde.parameters()]

    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    R0, plain = rotations(8), son.NeuralSDE(3, hidden=8).double()
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        sharded = copy.deepcopy(plain)
        fully_shard(sharded.drift_net, mesh=dist.init_device_mesh("cpu", (1,)))
        with pytest.raises(ValueError, match="FSDP"):
            train(sharded, son.sdeint_adjoint)
        found = [getattr(x, "full_tensor", x.clone)() for x in train(sharded, son.sdeint)]
        all_close(found, train(plain, son.sdeint))
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    torch.save(gradients(slice(rank, None, 2), DistributedDataParallel), folder / f"{rank}.pt")
    dist.destroy_process_group()
