import pytest

from gridmargin.kernel.instruction_set import available, load


@pytest.fixture(params=available())
def native(request):
    """Each build of the kernel that this processor runs."""
    return load(request.param)
