"""Checks the library on a device against the CPU, and then times both. It exits with 1 if any check fails."""

import argparse
import sys
import time
import traceback

import matplotlib
import torch

from benchmarks.common import print_header, print_row
from benchmarks.device import checks, timings


def passes(check, device):
    """A check that raises is reported like any other failure, so that one run shows them all."""
    started = time.perf_counter()
    try:
        faults = list(checks.disagreements(check, device))
    except Exception:
        faults = [traceback.format_exc()]
    print(f"{'FAILED' if faults else 'passed'}  {check.__name__}, {time.perf_counter() - started:.0f} s", flush=True)
    for fault in faults:
        print(f"    {fault}")
    return not faults


def print_times(device, scale):
    cpu = torch.device("cpu")
    print_header("Job", f"{device}, s", f"CPU with {torch.get_num_threads()} threads, s", "Gain")
    for name, prepare, repeats in timings.jobs(scale):
        own, plain = (timings.seconds(prepare(each), each, repeats) for each in (device, cpu))
        print_row(name, own, plain, plain / own)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the sizes of the timed jobs")
    given = parser.parse_args(arguments)
    if given.device.type == "cuda" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU. Install a CUDA build of it, or pass another --device.")
    device = torch.empty(0, device=given.device).device  # This has the index too.
    print(f"torch {torch.__version__} on", torch.cuda.get_device_name(device) if device.type == "cuda" else device)
    matplotlib.use("Agg")
    failed = [check for check in checks.CHECKS if not passes(check, device)]
    print()
    print_times(device, given.scale)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
