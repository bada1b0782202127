import pytest

from gridmargin.kernel import mumps


@pytest.fixture(autouse=True)
def on_the_kernel(request, monkeypatch):
    """Tests mean the same with or without the `mumps` extra, unless they ask for both."""
    if "either_solver" not in request.fixturenames:
        monkeypatch.setattr(mumps, "available", lambda: False)


@pytest.fixture(params=["kernel", "mumps"])
def either_solver(request, monkeypatch):
    if request.param == "kernel":
        monkeypatch.setattr(mumps, "available", lambda: False)
    elif not mumps.available():
        pytest.skip("pymumps with the sequential MUMPS is not installed")
    return request.param
