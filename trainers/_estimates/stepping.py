"""A second opinion on a window without space, from time steps of the linearised equation.

After a deep dip, as of a population, the solution grows back from far below the residual. A network
that stays at zero then meets the equation well, and its tangent space knows nothing of the growth.
"""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from nippas_torch.trainers._estimates.assessment import ErrorEstimate
from nippas_torch.trainers._networks.derivatives import slope_of
from nippas_torch.trainers._time.window import Window

_STEPS = 1024
# Fixed steps are rough, so their error counts only where it is this many times the other estimate.
_SURPRISE = 3.0


class SteppedErrorEstimate(ErrorEstimate):
    def _stepped_error(self) -> float:
        objective = self.objective
        window = self.objective.problem
        assert isinstance(window, Window)
        (first, last) = window.times
        count = len(window.fields)
        shares = (torch.arange(_STEPS).to(objective.z) + 0.5) / _STEPS
        batch = objective.batch_at(first + (last - first) * shares[:, None], [])
        with torch.enable_grad():
            leaf = batch.interior.fields(self.network).detach().requires_grad_()
            residuals = objective.equations(batch, leaf)[:count]
            slopes = torch.stack([slope_of(one, leaf) for one in residuals]).cpu().numpy()
        # Backward differences of second order, from no error at the start.
        difference = sparse.diags([1.5, -2, 0.5], [0, -1, -2], (_STEPS, _STEPS))
        difference = sparse.kron(difference * _STEPS / (last - first), sparse.eye(count))
        rows = np.arange(_STEPS + 1)
        matrix = None
        for blocks in slopes.transpose(1, 2, 0, 3)[::-1]:
            own = sparse.bsr_array((blocks, rows[:-1], rows))
            matrix = own if matrix is None else own + matrix @ difference
        try:
            error = splu(sparse.csc_array(matrix)).solve(
                residuals.detach().T.flatten().cpu().numpy()
            )
        except RuntimeError:
            return 0.0
        shares = torch.from_numpy(error).view(_STEPS, count) / self.typical[0].cpu()
        return min(float(shares.square().mean(0).sqrt().max().nan_to_num(1.0)), 1.0)

    @cached_property
    def null_space_error(self) -> float:
        stepped = self._stepped_error()
        linear = self._linear_error
        usual = self.residual + (float((linear[0][0] / self.typical[0]).max()) if linear else 0.0)
        return stepped if stepped > _SURPRISE * usual else super().null_space_error
