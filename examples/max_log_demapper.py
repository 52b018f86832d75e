"""An example of a demapper of your own: the max-log approximation of the joint demapper.

The relay decodes only the *class* of the sum of the two end nodes' symbols, and several pairs of
symbols share a class. The joint demapper adds their likelihoods. This one keeps only the largest.

PYTHONPATH=examples pnc simulate --set coding.demapper=max_log_demapper:MaxLog
"""

import numpy as np

from gr_pnc.arrays import Array, Samples


class MaxLog:
    """A demapper that gives each class the likelihood of its likeliest pair of symbols."""

    def __init__(self, robot: Samples, controller: Samples, log_prior: Array) -> None:
        """Keep the pairs of symbols that make up each class (each value of the decoded sum).

        Args:
            robot: The robot's symbol in each pair, of shape (classes, pairs).
            controller: The controller's symbol in each pair, of the same shape.
            log_prior: The natural log of each pair's probability, of the same shape.
        """
        self.robot = robot
        self.controller = controller
        self.log_prior = log_prior

    def log_likelihoods(
        self, received: Samples, robot_gain: Samples, controller_gain: Samples
    ) -> Array:
        """Return the log-likelihood of the likeliest pair of symbols in each class.

        Args:
            received: The symbols, (symbols,), scaled so that the complex noise has variance 1.
            robot_gain: The robot's channel gain for each symbol, with the same scaling.
            controller_gain: The controller's channel gain for each symbol, likewise.

        Returns:
            Natural logs, of shape (symbols, classes).
        """
        # What each pair would give without noise, of shape (symbols, classes, pairs).
        expected = np.multiply.outer(robot_gain, self.robot)
        expected += np.multiply.outer(controller_gain, self.controller)
        logs = self.log_prior - abs(received[:, None, None] - expected) ** 2
        likeliest: Array = logs.max(axis=2)
        return likeliest
