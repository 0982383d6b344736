"""The package's exception family."""


class CasapurifyError(Exception):
    """A fault that the user can mend. The message names the cause and the way out."""


class ParameterError(CasapurifyError, ValueError):
    """A parameter is unknown, malformed or at odds with another."""


class DataError(CasapurifyError):
    """An input file is missing, unreadable or holds nothing sound to image."""


class OutputError(CasapurifyError):
    """The outputs exist already or cannot be written."""


class ResourceError(CasapurifyError):
    """The job needs more memory than there is, or a package that is not installed."""


class SolverError(CasapurifyError):
    """The problem as posed has no solution, or the solver lost it."""
