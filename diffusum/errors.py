"""The exceptions that diffusum raises on purpose. Each message is one sentence for a person."""


class DiffusumError(Exception):
    """The root of the tree."""


class InputError(DiffusumError, ValueError):
    """A file, a row or an option that can't be used as given."""


class BundleError(DiffusumError):
    """A model folder that is missing, damaged or of a newer format."""


class TrainingError(DiffusumError):
    """The samples can't give a detector worth having."""


class ServiceError(DiffusumError):
    """The service refused a request, or could not be reached in time.

    `problem` is its problem document, with `status` and `reason`; it is empty if no answer came.
    """

    def __init__(self, message: str, problem: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.problem = problem or {}
