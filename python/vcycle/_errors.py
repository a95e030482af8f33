"""The errors that carry nothing but a message."""


class InputError(ValueError):
    """A problem or an option that makes no sense, or that the chosen method cannot take."""


class DeviceError(RuntimeError):
    """There is no GPU, the problem passes its limits, or it failed. backend="cpu" still works."""
