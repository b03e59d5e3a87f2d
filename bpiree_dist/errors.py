"""The errors and warnings that users can catch."""


class BpireeError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(BpireeError, ValueError):
    """The data or the options cannot be used as given."""


class StoreError(InputError):
    """A store is unfinished, damaged or not a store."""


class CheckpointError(InputError):
    """A checkpoint is in use, damaged, or belongs to other data or options."""


class ClusterError(BpireeError, RuntimeError):
    """The workers are absent or cannot do the work."""


class ConvergenceWarning(UserWarning):
    """A run ended before it met its tolerance."""
