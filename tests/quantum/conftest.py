import pytest


@pytest.fixture
def in_this_process(monkeypatch):
    """A decoder's own process takes a second to start."""
    from rarejax.runner.host_functions import OneAtATime

    def here(factory, _):
        wrapped = OneAtATime(instance := factory())
        wrapped.identity = instance.identity
        return wrapped

    monkeypatch.setattr("rarejax.quantum.decoders.InProcesses", here)
