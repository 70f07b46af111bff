"""`minimize` returns what it has after Ctrl-C. A report must stop instead."""

import threading
import warnings
from collections.abc import Callable

import numpy as np

from jcopt.result import Result
from jcopt.status import Status

WARNING = "interrupted"


def uninterrupted(call: Callable[[], Result]) -> Result:
    if threading.current_thread() is not threading.main_thread():  # Ctrl-C does not come here
        return call()
    with warnings.catch_warnings():
        # The warning is the only sign of a Ctrl-C that came just as the last run ended.
        warnings.filterwarnings("error", WARNING, RuntimeWarning)
        try:
            result = call()
        except RuntimeWarning as warning:
            if str(warning).startswith(WARNING):
                raise KeyboardInterrupt from None
            raise
    if np.any(result.status == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return result
