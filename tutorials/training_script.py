"""A training script that grows its layer, writes checkpoints, and resumes from them.

python tutorials/training_script.py
torchrun --nproc-per-node=2 tutorials/training_script.py
"""

import argparse
import gc
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchmaxmod import Increasing, MaxMod, ShapeConstrainedLayer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=6)
parser.add_argument("--checkpoint", type=Path, default=Path("checkpoint.pt"))
options = parser.parse_args()

rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")
if ranks > 1:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

torch.manual_seed(0)
X = torch.rand(4096, 2).to(device)
y = (0.5 * X[:, 0] + torch.atan(10 * X[:, 1]))[:, None]

layer = ShapeConstrainedLayer(2, 1, [Increasing()], num_knots=3).to(device)
optimiser, first_epoch = torch.optim.Adam(layer.parameters(), 0.02), 0
grower = MaxMod(layer, optimizer=optimiser, max_knots=200)
if options.checkpoint.exists():
    saved = torch.load(options.checkpoint, map_location=device)
    layer.load_state_dict(saved["layer"])  # takes on the saved knots, so load it before the optimiser
    optimiser.load_state_dict(saved["optimiser"])
    grower.load_state_dict(saved["grower"])
    first_epoch = saved["epoch"] + 1


def wrap(module: nn.Module) -> nn.Module:
    return DistributedDataParallel(module) if ranks > 1 else module


network = wrap(layer)
for epoch in range(first_epoch, options.epochs):
    for batch in torch.randperm(len(X), generator=torch.Generator().manual_seed(epoch)).split(128):
        rows = batch[rank::ranks]
        optimiser.zero_grad()
        (network(X[rows]) - y[rows]).square().mean().backward()
        optimiser.step()
    if epoch < 3 and grower.step():  # Every rank takes the step, and all get the same knots.
        network = wrap(layer)  # the wrapper knows the old parameter only
    if rank == 0:
        print(f"epoch {epoch}: {layer.basis.size} knots, RMSE {(layer(X) - y).square().mean().sqrt():.4f}")
        scratch = options.checkpoint.with_suffix(".tmp")
        parts = {"layer": layer, "optimiser": optimiser, "grower": grower}
        torch.save({name: part.state_dict() for name, part in parts.items()} | {"epoch": epoch}, scratch)
        scratch.replace(options.checkpoint)

if ranks > 1:
    # The wrappers keep the group's threads alive, and one that outlives the interpreter aborts the process.
    dist.barrier()
    del network
    gc.collect()
    dist.destroy_process_group()
