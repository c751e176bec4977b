import pytest

from rarejax.runner import devices


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """These tests compile many small programs, and would spend most of their time optimizing."""

    level = getattr(request.module, "OPTIMIZATION_LEVEL", 0)
    options = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}

    def forget():
        devices.compiler_options.cache_clear()
        devices._compiled.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "_CPU_OPTIONS", options)
        forget()
        yield
    forget()
