"""The inequalities that draws have been seen to break. Both samplers work with these alone.

A step costs time in proportion to their number, and bounds on a sum of blocks are too many to list.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmaxmod.common import size_limits
from torchmaxmod.common.numerics import NEGLIGIBLE
from torchmaxmod.constraints.system import InequalitySystem, Key
from torchmaxmod.gp.mode import Ellipsoid
from torchmaxmod.qp.solve import row_space


class Faces:
    """Some inequalities of `system`, in the white coordinates of `metric`, beside `equalities` that hold throughout.

    Attributes:
        rows: With `bounds`, the inequalities `rows @ α >= bounds`, scaled so that their slacks are in sds.
        normals: The same as unit vectors in white coordinates, without the `fixed` directions.
        fixed: An orthonormal basis of the directions that the equalities fix.
        known: The keys of all that have been seen, in order.
        room: The most that can be held.
    """

    def __init__(self, metric: Ellipsoid, system: InequalitySystem, equalities: Sequence[Key]) -> None:
        self.metric, self.system, self.known = metric, system, dict.fromkeys(equalities)
        self.room = min(size_limits.DENSE_SIDE, size_limits.WORKING_ENTRIES // system.basis.size)
        self.rows, self.bounds = system.write([])
        self.normals = self.fixed = self.rows.new_zeros(0, metric.width)
        self._gram = self.rows.new_zeros(0, 0)
        if equalities:
            white = metric.whiten_rows(system.write(list(equalities))[0])
            if (is_felt := white.norm(dim=1) > NEGLIGIBLE).any():
                self.fixed = row_space(white[is_felt])[0]

    def __len__(self) -> int:
        return len(self.bounds)

    def free(self, white: Tensor) -> Tensor:
        """Without the directions that are fixed."""
        return white - white @ self.fixed.mT @ self.fixed if len(self.fixed) else white

    def slacks(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self.rows.mT - self.bounds

    def learn(self, keys: Sequence[Key]) -> int:
        """Take in those that are new, while there is room; return how many."""
        new = [key for key in dict.fromkeys(keys) if key not in self.known][: self.room - len(self)]
        if new:
            self.known.update(dict.fromkeys(new))
            rows, bounds = self.system.write(new)
            normals = self.free(self.metric.whiten_rows(rows))
            norm = normals.norm(dim=1, keepdim=True)
            is_free = norm[:, 0] > NEGLIGIBLE * rows.norm(dim=1)
            self.rows = torch.cat([self.rows, (rows / norm)[is_free]])
            self.bounds = torch.cat([self.bounds, (bounds / norm[:, 0])[is_free]])
            # The scaling magnifies what rounding left of the fixed directions, so they are removed again.
            self.normals = torch.cat([self.normals, self.free((normals / norm)[is_free])])
        return len(new)

    def gram(self) -> Tensor:
        """That of the normals, worked out only for those that are new since it was last asked for."""
        if (old := len(self._gram)) < len(self):
            gram = self.normals.new_empty(len(self), len(self))
            gram[:old, :old], gram[old:] = self._gram, self.normals[old:] @ self.normals.mT
            gram[:old, old:] = gram[old:, :old].mT
            self._gram = gram
        return self._gram
