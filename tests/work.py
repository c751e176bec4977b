"""The work that a run really does, as against what it reports."""

from rarejax.runner.budget import Budget


class Killed(BaseException):
    pass


class Meter:
    """Counts the calls charged to any budget, and kills the run at a chosen checkpoint."""

    def __init__(self, monkeypatch):
        self.calls, self.unsaved, self.saved = 0, 0, set()
        self.checkpoints_left = float("inf")
        charge, checkpoint = Budget.charge, Budget.checkpoint

        def charging(budget, cost):
            before = budget.calls
            charge(budget, cost)
            self.calls += budget.calls - before
            self.unsaved += budget.calls - before

        def saving(budget, **states):
            self.checkpoints_left -= 1
            if self.checkpoints_left < 0:
                raise Killed
            checkpoint(budget, **states)
            self.unsaved = 0
            self.saved |= set(states)

        monkeypatch.setattr(Budget, "charge", charging)
        monkeypatch.setattr(Budget, "checkpoint", saving)
