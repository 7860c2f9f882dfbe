"""An encoder under a GP: demand that falls with the price, for customers who are described by 20 numbers.

python tutorials/deep_kernel.py --device cpu
torchrun --nproc-per-node=2 tutorials/deep_kernel.py
"""

import argparse
import gc
import os
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib import pyplot
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchmaxmod import Decreasing, DeepKernelGP, MaxMod

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=12)
parser.add_argument("--checkpoint", type=Path, default=Path("deep_kernel.pt"))
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
options = parser.parse_args()

rank, ranks, device = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1)), torch.device(options.device)
if device.type == "cuda":
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", device.index or 0)))
    torch.cuda.set_device(device)
if ranks > 1:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

torch.manual_seed(0)
tastes = torch.randn(20, 2) / 20**0.5


def demand(X: Tensor) -> Tensor:
    """Each customer has a size, and a price past which they stop buying."""
    size, limit = (X[..., 1:] @ tastes.to(X)).unbind(-1)
    return (2 + size.tanh()) * torch.sigmoid(8 * (0.5 + 0.25 * limit.tanh() - X[..., 0]))


def customers(count: int) -> tuple[Tensor, Tensor]:
    X = torch.cat([torch.rand(count, 1), torch.randn(count, 20)], 1)
    return X.to(device), (demand(X) + (0.05 + 0.1 * demand(X)) * torch.randn(count)).to(device)


class Encoder(nn.Module):
    """The price is feature 0, and reaches no other. So a shape in that feature is one in the price."""

    def __init__(self) -> None:
        super().__init__()
        self.customer = nn.Sequential(nn.Linear(20, 16), nn.SiLU(), nn.Linear(16, 2), nn.Sigmoid())

    def forward(self, X: Tensor) -> Tensor:
        return torch.cat([X[:, :1], self.customer(X[:, 1:])], 1)


(X, y), (test_X, test_y) = customers(16_384), customers(2_000)
model = DeepKernelGP(Encoder().to(device), X[:512], y[:512], [Decreasing(0)])
optimiser, grower, first_epoch = torch.optim.Adam(model.parameters(), 0.01), MaxMod(model), 0
parts = {"model": model, "optimiser": optimiser, "grower": grower}
if options.checkpoint.exists():
    saved = torch.load(options.checkpoint, map_location=device)
    for name, part in parts.items():
        part.load_state_dict(saved[name])
    first_epoch = saved["epoch"] + 1

network = DistributedDataParallel(model) if ranks > 1 else model
for epoch in range(first_epoch, options.epochs):
    for batch in torch.randperm(len(X), generator=torch.Generator().manual_seed(epoch)).split(512):
        rows = batch[rank::ranks].to(device)
        optimiser.zero_grad()
        (loss := network(X[rows], y[rows])).backward()
        optimiser.step()
    grower.step()  # Every rank takes the step, and all get the same knots.
    if rank == 0:
        print(f"epoch {epoch}: loss {loss.item():.3f} on {model.head.basis.size} knots")
        scratch = options.checkpoint.with_suffix(".tmp")
        torch.save({name: part.state_dict() for name, part in parts.items()} | {"epoch": epoch}, scratch)
        scratch.replace(options.checkpoint)

fit = model.finish(X[rank::ranks], y[rank::ranks], process_group=dist.group.WORLD if ranks > 1 else None)
if rank == 0:
    low, high = fit.posterior(test_X, observation_noise=True).quantile([0.05, 0.95])
    error, inside = (fit.predict(test_X) - demand(test_X)).square().mean().sqrt(), (low <= test_y) & (test_y <= high)
    print(f"RMSE {error:.3f}; 90% intervals hold {inside.float().mean():.0%} of new rows")

    prices, ax = torch.linspace(0, 1, 100), pyplot.subplots(layout="constrained")[1]
    for number, customer in enumerate(test_X[:3]):
        line = torch.cat([prices[:, None].to(device), customer[1:].expand(100, -1)], 1)
        labels = [None] * 3 if number else ["MAP", "truth", "90% of new rows"]
        ax.plot(prices, fit.predict(line).cpu(), color=f"C{number}", label=labels[0])
        ax.plot(prices, demand(line).cpu(), "k--", linewidth=1, label=labels[1])
        band = fit.posterior(line, observation_noise=True).quantile([0.05, 0.95]).cpu()
        ax.fill_between(prices, *band, color=f"C{number}", alpha=0.2, linewidth=0, label=labels[2])
    ax.set(xlabel="price", ylabel="demand")
    ax.legend()
    ax.figure.savefig("deep_kernel.png", dpi=90)

if ranks > 1:
    # The wrapper keeps the group's threads alive, and one that outlives the interpreter aborts the process.
    dist.barrier()
    del network, fit
    gc.collect()
    dist.destroy_process_group()
