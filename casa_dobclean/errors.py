"""What tdobclean raises. Each message names the parameter or file, the value, and what to do."""


class DobcleanError(RuntimeError):
    """The run cannot be done as asked."""


class ParameterError(DobcleanError, ValueError):
    """A parameter has a value that cannot be used."""

    @classmethod
    def of(cls, name: str, value: object, cure: str) -> "ParameterError":
        return cls(f"{name}={value!r}: {cure}")
