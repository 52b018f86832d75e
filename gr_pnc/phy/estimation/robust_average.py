"""A running average that ignores single outliers, but follows a step in its input."""

_MIN_STEP = 0.25
"""The smallest weight of a new measurement in the average.

A larger weight follows a slow drift more closely. A smaller one removes more noise.
"""


class RobustAverage:
    """An exponential average with outlier rejection and step detection.

    One measurement far from the average is ignored as an outlier. If the next is also far from the
    average and agrees with it, the input has stepped, and the average starts again.
    """

    def __init__(self, threshold: float) -> None:
        """Start an empty running average that ignores isolated outliers.

        A measurement is an outlier if it differs from the average by more than `threshold`, which
        is in the unit of the measurements.
        """
        self._threshold = threshold
        self._outlier: float | None = None
        self.value = 0.0
        """The current average."""
        self.count = 0
        """The number of measurements that have entered the average since it started."""

    def update(self, measurement: float) -> None:
        """Move the running average towards a measurement, unless that is an isolated outlier.

        The nth accepted measurement has the weight max(0.25, 1/n) in the average, `self.value`. An
        outlier differs from the average by more than the threshold, and is only remembered. A
        second outlier in a row, within the threshold of the first, is taken as a step: it replaces
        the average, and n restarts at 1.
        """
        previous_outlier = self._outlier
        self._outlier = None
        if self.count and abs(measurement - self.value) > self._threshold:
            if previous_outlier is None or abs(measurement - previous_outlier) > self._threshold:
                self._outlier = measurement
                return
            self.count = 0
        self.count += 1
        self.value += max(_MIN_STEP, 1 / self.count) * (measurement - self.value)
