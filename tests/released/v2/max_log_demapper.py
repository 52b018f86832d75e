"""A demapper of your own: each class counts only its likeliest pair of symbols.

PYTHONPATH=examples pnc simulate --set coding.demapper=max_log_demapper:MaxLog
"""

import numpy as np

from gr_pnc.arrays import Array, Samples


class MaxLog:
    def __init__(self, robot: Samples, controller: Samples, log_prior: Array) -> None:
        self.robot, self.controller, self.log_prior = robot, controller, log_prior

    def log_likelihoods(
        self, received: Samples, robot_gain: Samples, controller_gain: Samples
    ) -> Array:
        # (symbols, classes, pairs): what each pair would have given with no noise
        expected = np.multiply.outer(robot_gain, self.robot)
        expected += np.multiply.outer(controller_gain, self.controller)
        logs = self.log_prior - abs(received[:, None, None] - expected) ** 2
        likeliest: Array = logs.max(axis=2)
        return likeliest
