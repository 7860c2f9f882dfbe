"""What each rank does in test_shards.py, with a device of its own from the stand-in for a GPU."""

import sys

import torch
import torch.distributed as dist

from tests.helpers import rand, randn
from torchmaxmod import ConstrainedGP, DeepKernelGP, Increasing, MaxMod, fit_maxmod
from torchmaxmod.common import settings

X, Q = rand(600, 2), rand(20, 2, seed=1)
F = X[:, 0].sqrt() * (1 + X[:, 1])
TARGETS = {"gaussian": F + (0.02 + 0.3 * X[:, 1] ** 2) * randn(600), "poisson": (10 * F + randn(600)).relu().round()}


def fits(rows, device, group):
    results, points = {}, Q.to(device)
    for family, y in TARGETS.items():
        model = ConstrainedGP(X[rows].to(device), y[rows], [Increasing(0)], family=family, process_group=group)
        history = fit_maxmod(model, max_knots=40)
        assert model.sample(points, 4).device == device == history[-1].basis.knots[0].device
        results[family] = model.predict(points).cpu()
    grown = ConstrainedGP(X[rows].to(device), F[rows], [Increasing(0)], process_group=group)
    assert MaxMod(grown, max_knots=20).step() and grown.predict(points).device == device
    copies = 2 if group is None else 1  # Each rank adds these.
    model.add_data(points[:2].repeat(copies, 1), [9, 11] * copies)
    deep = DeepKernelGP(torch.nn.Identity(), X.to(device), F, [Increasing(0)])
    deep(X[rows].to(device), TARGETS["gaussian"][rows]).backward()
    MaxMod(deep).step()
    assert deep.head.basis.knots[0].device == device
    finished = deep.finish(X[rows], TARGETS["gaussian"][rows], process_group=group, max_knots=40)
    return results | {"added": model.predict(points).cpu(), "deep": finished.predict(points).cpu()}


def through_the_host():
    """No back end knows the stand-in, so its tensors are copied through the host, as gloo does for CUDA."""
    reduce, gather = dist.all_reduce, dist.all_gather

    def all_reduce(tensor, *arguments, **options):
        reduce(host := tensor.cpu(), *arguments, **options)
        tensor.copy_(host)

    def all_gather(parts, tensor, **options):
        gather(hosts := [part.cpu() for part in parts], tensor.cpu(), **options)
        for part, host in zip(parts, hosts, strict=True):
            part.copy_(host)

    dist.all_reduce, dist.all_gather = all_reduce, all_gather


if __name__ == "__main__":
    sys.path.append(sys.argv[2])
    import standin  # noqa: F401

    settings.SEARCH_ROWS = 300
    through_the_host()
    dist.init_process_group("cpu:gloo")
    rank = dist.get_rank()
    torch.save(fits(slice(rank, None, 2), torch.device("gpu", rank), dist.group.WORLD), f"{sys.argv[1]}/{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()
