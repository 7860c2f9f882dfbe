"""Tune a service with Ax, where the memory is known to grow with both settings. Needs the `ax` extra."""

from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from torchmaxmod import Bounded, Concave, Increasing
from torchmaxmod.ax import configure


def measure(threads: float, cache: float) -> dict[str, float]:
    return {"throughput": 40 * threads - threads**2 + 25 * cache**0.5, "memory": 20 * threads + 4 * cache}


client = Client(random_seed=0)
client.configure_experiment(
    [RangeParameterConfig("threads", (1, 32), "int"), RangeParameterConfig("cache", (0.0, 100.0), "float")]
)
client.configure_optimization("throughput", ["memory <= 500"])
configure(client, {"throughput": [Concave(), Increasing("cache")], "memory": [Increasing(), Bounded(lower=0)]}, seed=0)

for _ in range(12):
    for index, settings in client.get_next_trials(1).items():
        client.complete_trial(index, measure(**settings))

best = client.get_best_parameterization(use_model_predictions=False)[0]
print(f"{best['threads']} threads and a cache of {best['cache']:.0f}: {measure(**best)['throughput']:.0f} a second")
