"""The error that says at which sequence and token the data is at fault."""


class SequenceError(Exception):
    """A fault in one sequence. Raise one of its two kinds, below.

    The place is kept apart from the words, so that the command line can turn it into a file and a
    line. The message reads "sequence 3, token 1" + `separator` + `problem`.
    """

    def __init__(self, sequence: int, token: int | None, problem: str, separator: str = ": "):
        super().__init__(sequence, token, problem, separator)
        self.sequence, self.token = int(sequence), None if token is None else int(token)
        self.problem, self.separator = problem, separator

    def __str__(self) -> str:
        token = "" if self.token is None else f", token {self.token}"
        return f"sequence {self.sequence}{token}{self.separator}{self.problem}"


class SequenceValueError(SequenceError, ValueError):
    pass


class SequenceTypeError(SequenceError, TypeError):
    pass


def at_token(error: TypeError | ValueError, sequence: int, token: int) -> SequenceError:
    """Return an error of the same kind that also says where it happened."""
    kind = SequenceTypeError if isinstance(error, TypeError) else SequenceValueError
    return kind(sequence, token, str(error))


def with_context(error: TypeError | ValueError, context: str) -> Exception:
    """Return an error of the same kind whose message starts with "in <context>, "."""
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"in {context}, {error}")
