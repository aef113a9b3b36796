"""The errors and warnings that the library raises on purpose. None of them holds a secret."""


class EditMarkError(Exception):
    """The base of every deliberate error. Its text names the cause and the remedy."""


class EditMarkWarning(UserWarning):
    """Something that the owner should know, but that doesn't stop the job."""


def brief(error: BaseException) -> str:
    """The first line of another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
