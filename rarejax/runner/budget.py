"""The limits of one run, what it has spent, and its progress bar."""

import contextlib
import logging
import math
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..core.estimate import Estimate, format_log
from ..core.status import NONE, STOPPED_EARLY, Objection
from . import hosts
from .journal import Journal

T = TypeVar("T")

_FORECAST_MARGIN = 2.0  # An early forecast is good to about this factor.


def call_limit(
    default: int, rel_error: float, max_calls: int | None, max_seconds: float | None
) -> int | None:
    """`max_calls`, or `default` for a run that has a target and no limit at all."""
    return default if rel_error and max_calls is None and max_seconds is None else max_calls


class Budget:
    """Counts all the work of a run, tuning included, and says when it must end.

    Use it as a context manager. Inside, the first Ctrl-C asks the run to end after the current
    chunk and keep what it has; a second one raises `KeyboardInterrupt` as usual. SIGTERM does the
    same in the command, and in a run with a results file unless your program handles it itself.

    Args:
        rel_error: The relative standard error to reach, or 0 to run until a limit.
        max_calls: Limit on calls of the model.
        max_seconds: Limit on wall time, compilation included.
        progress: Whether to show a bar on standard error; by default only on a terminal.
        journal: Where checkpoints go. Calls recorded there count towards the limit; seconds do not.
    """

    def __init__(
        self,
        rel_error: float,
        max_calls: int | None = None,
        max_seconds: float | None = None,
        progress: bool | None = None,
        label: str = "",
        journal: Journal | None = None,
    ):
        if not (isinstance(rel_error, int | float | np.floating) and 0 <= rel_error < math.inf):
            raise ValueError(
                f"The relative error is {rel_error!r}. It must be 0 or more, like 0.1."
            )
        for name, limit in (("calls (frames)", max_calls), ("seconds", max_seconds)):
            if limit is not None and not limit > 0:
                raise ValueError(f"The limit on {name} is {limit}. It must be positive.")
        if rel_error == 0 and max_calls is None and max_seconds is None:
            raise ValueError(
                "A relative error of 0 is never reached. Also limit the calls (frames) or seconds."
            )
        self.rel_error: float = rel_error
        self.max_calls: int | None = max_calls
        self.max_seconds: float | None = max_seconds
        self.journal: Journal = journal or Journal()
        spent = self.journal.recall("spent", {"calls": 0, "work": 0, "seconds": 0.0})
        self.calls: int = spent["calls"]
        self.work: int = spent["work"]
        self.earlier_seconds: float = spent["seconds"]
        self.saw_nan: bool = False
        self._refused = False
        self.expected_seconds: float | None = None  # For the whole run, once that can be told.
        self._warned = False
        self._keeping = True
        self._label, self._so_far = label, ""
        self._progress = (
            sys.stderr.isatty() if progress is None else progress
        ) and hosts.is_first()
        self._bar: Any = None
        hosts.catch_up()
        self._began, self._interrupts = hosts.clock(), hosts.interrupts()
        self._exit = contextlib.ExitStack()

    def __enter__(self) -> "Budget":
        self._exit.enter_context(self._catching_interrupts())
        self._exit.callback(self.journal.flush)
        if self._progress:
            with warnings.catch_warnings():  # In a notebook with no widgets, the text bar will do.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            bar = tqdm(total=1.0, desc=self._label, bar_format=shape, leave=False, miniters=0)
            self._bar = self._exit.enter_context(bar)
        return self

    def __exit__(self, *error: object) -> None:
        self._exit.close()

    @contextlib.contextmanager
    def _catching_interrupts(self) -> Iterator[None]:
        asked = False

        def notice(*_: object) -> None:
            nonlocal asked
            if asked:
                raise KeyboardInterrupt
            asked = True
            hosts.interrupt()

        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers, on_term = [signal.SIGINT], signal.getsignal(signal.SIGTERM)
        if on_term is signal.default_int_handler or (
            on_term is signal.SIG_DFL and self.journal.has_file
        ):
            numbers.append(signal.SIGTERM)
        previous = {number: signal.signal(number, notice) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @property
    def interrupted(self) -> bool:
        return hosts.interrupts() > self._interrupts

    @property
    def cut_short(self) -> bool:
        """Whether a phase such as tuning was left unfinished, so that the result may be far off."""
        return not self._keeping

    @property
    def seconds(self) -> float:
        return hosts.clock() - self._began

    @property
    def calls_left(self) -> float:
        return math.inf if self.max_calls is None else max(self.max_calls - self.calls, 0)

    @property
    def seconds_left(self) -> float:
        return math.inf if self.max_seconds is None else max(self.max_seconds - self.seconds, 0)

    @property
    def spent(self) -> float:
        """The share of the tighter limit that is used up; 0 if there is none."""
        return max(self.calls_spent, self.seconds / (self.max_seconds or math.inf))

    @property
    def calls_spent(self) -> float:
        """The share of the calls that is used up. Unlike `spent`, a plan may depend on it."""
        return self.calls / (self.max_calls or math.inf)

    @property
    def exhausted(self) -> Objection:
        """Why the run must end now. False if it may go on."""
        if self.interrupted:
            return Objection.INTERRUPTED
        if self.saw_nan:
            return Objection.NAN
        if self.calls_left == 0 or self._refused:
            return Objection.MAX_CALLS
        return Objection.MAX_SECONDS if self.seconds_left == 0 else NONE

    def refuses(self, calls: int) -> bool:
        """Whether work that needs this many calls must not begin. If so, the run is over."""
        self._refused |= calls > self.calls_left
        return bool(self.exhausted)

    def refuses_alone(self, calls: int) -> bool:
        """`refuses`, in the middle of a job, where one of several processes must not decide."""
        return not hosts.several() and self.refuses(calls)

    def charge(self, cost: Any) -> None:
        """Count the `calls` and `work` of a `Cost` or an `Estimate`. A NaN ends the run."""
        self.calls += int(np.asarray(cost.calls).sum(dtype=np.int64))
        self.work += int(np.asarray(cost.work).sum(dtype=np.int64))
        self.saw_nan |= bool(np.any(getattr(cost, "nans", 0)))

    def checkpoint(self, **states: Any) -> None:
        """Record states that account for all the work charged so far."""
        seconds = self.earlier_seconds + self.seconds
        spent = {"calls": self.calls, "work": self.work, "seconds": seconds}
        if self._keeping:
            self.journal.record(spent=spent, **states)

    def remembered(self, name: str, compute: Callable[[], T]) -> T:
        """The result of a phase such as tuning, from the journal or else computed and kept."""
        result = self.journal.recall(name)
        if result is None:
            result = compute()
            if self.exhausted:  # Cut short, so neither it nor what builds on it is worth keeping.
                self._keeping = False
            self.checkpoint(**{name: result})
            self.journal.flush()
        return result

    def show(self, news: "str | Estimate") -> None:
        """Update the progress bar, with the name of a phase or the estimate so far."""
        if self._bar is None:
            return
        done, phase = max(self.spent, self._bar.n), ""
        if isinstance(news, Estimate):
            done = max(self.spent, (self.rel_error / max(news.rel_error, 1e-30)) ** 2)
            value = f"{format_log(news.log_value, 2)} ± {news.rel_error:.1%}, "
            self._so_far = value if news.survivors else "no events yet, "
        else:
            phase = f", {news}"
        self._bar.set_postfix_str(f"{self._so_far}{self.calls:.2g} calls{phase}", refresh=False)
        self._bar.update(min(done, 1.0) - self._bar.n)

    def expect(self, more_seconds: float) -> None:
        """Note how much longer the run needs, and say so once if that is well over its limit."""
        self.expected_seconds = self.seconds + more_seconds
        late = self.expected_seconds > _FORECAST_MARGIN * (self.max_seconds or math.inf)
        if late and not self._warned and hosts.is_first():
            self._warned = True
            logging.getLogger("rarejax").warning(
                "rarejax: %s±%g %% needs about %.0f s or more in all, but the limit is %g s. "
                "Allow more time or a larger error.",
                f"{self._label}: " if self._label else "",
                100 * self.rel_error,
                self.expected_seconds,
                self.max_seconds,
            )

    def settle(self, estimate: Estimate) -> Estimate:
        """The final result: charged with all the work, and objecting if it missed the target."""
        flags = int(estimate.flags) & ~int(STOPPED_EARLY)
        missed = estimate.rel_error > self.rel_error > 0
        if self.interrupted or self.saw_nan or missed:
            explained = flags and self.max_calls is None
            flags |= int(self.exhausted or (NONE if explained else Objection.MAX_CALLS))
        return estimate.replace(calls=self.calls, work=self.work, flags=flags)
