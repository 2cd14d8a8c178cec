"""The one error that a load test reports to whoever ran it."""


class LoadTestError(Exception):
    """Something is missing, or a run did not do what its figures would claim."""


def expect(holds: bool, otherwise: str) -> None:
    if not holds:
        raise LoadTestError(otherwise)
