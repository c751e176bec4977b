import pytest

from rarejax.runner import devices

_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@pytest.fixture(autouse=True, scope="module")
def quick_compilation():
    """These tests compile many small programs, and would spend most of their time optimizing."""

    def forget():
        devices.compiler_options.cache_clear()
        devices._compiled.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "_CPU_OPTIONS", _QUICK)
        forget()
        yield
    forget()
