"""The one test by which an iteration gives up: its error has stopped shrinking."""

import math


class Stalls:
    """`count` is how many steps in a row have failed to bring the error to a `share` of itself."""

    def __init__(self, error: float = math.inf, share: float = 0.5) -> None:
        self.count = 0
        self._share = share
        self.error = error  # after the last step that was no stall

    def record(self, error: float) -> None:
        if error < self._share * self.error:
            self.count = 0
            self.error = error
        else:
            self.count += 1
