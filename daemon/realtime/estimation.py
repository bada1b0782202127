"""The fast path's estimator, and what it has learned, which outlasts it. No I/O, and no clock of its own."""

import logging
from datetime import UTC, datetime

import numpy as np

from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.runtime.checkpoint import StoredVoltages
from gridmargin.daemon.telemetry.steps import Frame
from gridmargin.estimators import StateEstimator
from gridmargin.estimators.estimate import Estimate
from gridmargin.estimators.parameters.learned import LearnedModel
from gridmargin.estimators.parameters.learning import LearningTask
from gridmargin.grid.points import Kind

_log = logging.getLogger(__name__)


class Estimation:
    """`learned` is the newest result of learning. It is kept, though not used, while learning is off."""

    def __init__(
        self, setup: Setup, metrics: Metrics, voltages: StoredVoltages | None, learned: LearnedModel | None
    ) -> None:
        self._setup, self._metrics, self.learned = setup, metrics, learned
        self.resets = 0
        self._has_failed = False  # on the last frame
        self._start_anew(voltages)

    def reload(self, setup: Setup, last: Estimate | None) -> bool:
        """Go on with another setup. Returns whether that takes a new estimator, which starts from `last`."""
        old, self._setup = self._setup, setup
        is_new = (
            setup.grid is not old.grid
            or setup.points is not old.points
            or (setup.config.q_limits, setup.config.estimator) != (old.config.q_limits, old.config.estimator)
        )
        if is_new:
            self._start_anew(None if last is None else StoredVoltages.of(last))
        return is_new

    def update(self, frame: Frame, now: float) -> Estimate:
        """Raises whatever the estimator does. The next frame then has a new one."""
        try:
            estimate = self._estimate(self._estimator, frame, now)
        except Exception:
            if self._has_failed and self.learned is not None and self._works_unlearned(frame, now):
                self._discard("the estimator fails with it, and works without")
            # Whatever it kept from frame to frame may be what broke it.
            self._has_failed = True
            self._start_anew()
            raise
        self._has_failed = False
        return estimate

    def learning_task(self) -> LearningTask | None:
        """Work for a worker, if there is any. Each task is given out once."""
        return self._estimator.learning_task()

    def adopt(self, learned: LearnedModel) -> None:
        """Take a worker's result."""
        self.learned = learned
        try:
            self._estimator.adopt(learned)
        except Exception as error:
            self._discard(f"the estimator cannot take it ({type(error).__name__}: {error})")
            self._start_anew()

    def reset(self) -> None:
        """Forget what was learned, and the scans that it was learned from."""
        self.learned, self.resets = None, self.resets + 1
        self._estimator.adopt(None)

    def _start_anew(self, start: StoredVoltages | None = None) -> None:
        self._estimator = self._new_estimator()
        if start is not None and start.buses:
            self._estimator.start_from(*start.on(self._setup.grid))
        if self.learned is not None:
            self.adopt(self.learned)

    def _new_estimator(self) -> StateEstimator:
        setup, settings = self._setup, self._setup.config.estimator
        return StateEstimator(
            setup.grid,
            setup.points,
            q_limits=setup.config.q_limits,
            budget_s=settings.budget_s,
            learn=settings.learn,
            on_worker=True,
        )

    def _estimate(self, estimator: StateEstimator, frame: Frame, now: float) -> Estimate:
        age_s = np.maximum(now - frame.heard_at, 0.0)
        # A setting stays in force at any age. An invalid one's is infinite, so it counts as not telemetered.
        is_stale = (age_s > self._setup.config.input.stale_s) & (self._setup.points.kind < Kind.STATUS)
        values = np.where(is_stale, np.nan, frame.values)
        age_s[np.isnan(values)] = 0.0
        return estimator.update(values, age_s=age_s, time=datetime.fromtimestamp(frame.time, UTC))

    def _works_unlearned(self, frame: Frame, now: float) -> bool:
        """Whether the learned model is at fault, and not the frame. It would then fail every later run."""
        try:
            self._estimate(self._new_estimator(), frame, now)
        except Exception:
            return False
        return True

    def _discard(self, reason: str) -> None:
        _log.error("what was learned is dropped: %s", reason)
        self._metrics.errors.labels("learning").inc()
        self.learned = None
