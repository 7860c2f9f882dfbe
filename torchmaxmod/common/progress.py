"""Progress bars for work that may turn out to be long."""

from collections.abc import Iterable

from tqdm.auto import tqdm

PATIENCE = 3.0  # A terminal shows progress after this many seconds.


def progress(description: str, unit: str, items: Iterable | None = None) -> tqdm:
    """A bar that shows only on a terminal, only once the work has taken a while, and is gone afterwards."""
    return tqdm(items, description, unit=f" {unit}", disable=None, leave=False, delay=PATIENCE)
