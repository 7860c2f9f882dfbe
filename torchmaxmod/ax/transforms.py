"""Ax's transforms of the metrics, changed only as far as a shape needs. They are stored by these names."""

from typing import Any

from ax.adapter.transforms.standardize_y import StandardizeY
from ax.adapter.transforms.winsorize import DEFAULT_CUTOFFS, Winsorize

from torchmaxmod.families import named


def _options(adapter: Any) -> dict[str, dict[str, Any]]:
    """The options of the `MaxModGP` of each metric that has one."""
    configs = adapter.generator.surrogate_spec.metric_to_model_configs
    return {metric: config.model_options for metric, (config,) in configs.items()}


class WinsorizeWithoutShapes(Winsorize):
    """Cuts off the bad outliers of the metrics that have no shape. A cut would bend the others."""

    def __init__(
        self, search_space: Any = None, experiment_data: Any = None, adapter: Any = None, config: Any = None
    ) -> None:
        super().__init__(search_space, experiment_data, adapter, config)
        self.cutoffs.update({metric: DEFAULT_CUTOFFS for metric in _options(adapter) if metric in self.cutoffs})


class StandardizeKeepingShapes(StandardizeY):
    """Standardises each metric as far as its family allows, and tells its `MaxModGP` the units that result.

    Acquisition functions smooth limits and improvements over an absolute width, and Ax's default model expects a unit
    variance. So every metric needs this, whether it has a shape or not.
    """

    def __init__(
        self, search_space: Any = None, experiment_data: Any = None, adapter: Any = None, config: Any = None
    ) -> None:
        super().__init__(search_space, experiment_data, adapter, config)
        for metric, options in _options(adapter).items():
            if metric in self.Ymean:
                families = named(options["family"])
                self.Ymean[metric] *= all(family.may_shift for family in families)
                self.Ystd[metric] = self.Ystd[metric] if all(family.may_scale for family in families) else 1.0
                options["units"] = [self.Ymean[metric], self.Ystd[metric]]
