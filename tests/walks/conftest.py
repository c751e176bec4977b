from tests.grids.conftest import quick_compilation  # noqa: F401
