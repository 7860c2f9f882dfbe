"""Deaths out of so many at each dose: the curve, and the median lethal dose with its interval. The data are made up."""

import numpy as np

from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.plot import plot_slice

random = np.random.default_rng(0)
dose = np.geomspace(0.1, 100, 10)  # mg/l
exposed = random.integers(25, 40, len(dose))
deaths = random.binomial(exposed, 0.05 + 0.95 / (1 + (5 / dose) ** 1.5))  # some die without any dose

model = ConstrainedGP(np.log10(dose), deaths, [Increasing()], family="binomial", trials=exposed)
fit_maxmod(model)

# Every draw rises, so each crosses one half at one dose.
grid = np.linspace(-1, 2, 601)
paths = model.sample(grid, 2048).numpy()
low, middle, high = np.quantile(10 ** grid[(paths < 0.5).sum(1)], [0.05, 0.5, 0.95])
print(f"median lethal dose {middle:.1f} mg/l, 90% interval {low:.1f} to {high:.1f}")

fewest, most = model.posterior([np.log10(8)], observation_noise=True, trials=50).quantile([0.05, 0.95])[:, 0]
print(f"of 50 more at 8 mg/l, {fewest:.0f} to {most:.0f} would die")

ax = plot_slice(model, names=["log10 dose"])
ax.plot(np.log10([low, high]), [0.5, 0.5], "r|-")
ax.set_ylabel("share that dies")
ax.figure.savefig("dose_response.png", dpi=90)
