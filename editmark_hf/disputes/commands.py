"""The shell commands with which the other side repeats a dossier's tests."""

import os
import re
import shlex
from dataclasses import dataclass

from ..checkpoints.formats.discovery import is_one_gguf
from ..scheme.registrations import FILE
from ..suspects.base import option_flags
from .examining import Examination

EXHIBIT_FILE = "exhibit.json"
OTHER_EXHIBIT_FILE = "other-exhibit.json"
SUSPECT_DIGESTS_FILE = "suspect.sha256"
RELEASE_DIGESTS_FILE = "release.sha256"
VARIABLES = {
    "SUSPECT": "the suspect's folder or GGUF file",
    "RELEASE": "the claimant's registered folder",
    "ROOT": "the timestamp authority's root certificate, from the authority itself",
    "BASE": "the public base, which the accused names",
    "OTHER_RELEASE": "the other side's registered folder",
}
"""What the person who repeats the tests supplies."""


@dataclass(frozen=True)
class Step:
    title: str
    command: str
    variables: tuple[str, ...] = ()  # Those that it needs.
    exit_code: int = 0  # As it was for the dossier.


def _quote(text: str) -> str:
    """Quote a word for a POSIX shell. One that can't be printed is spelt in octal, so that it can't fool a reader."""
    if text.isprintable():
        return shlex.quote(text)
    body = text.rstrip("\n")  # The shell would drop those from what `printf` gives.
    octal = "".join(f"\\{byte:03o}" for byte in os.fsencode(body))
    return f"\"$(printf '{octal}'){text[len(body) :]}\""


def digest_list(digests: dict[str, str]) -> str:
    """Return digests as `sha256sum -c` reads them. A name that isn't plain text is given only in results.json."""
    lines = []
    for name, digest in digests.items():
        is_plain = name.isprintable() and not re.match(r"[-*\s]|.*\\", name)
        lines.append(f"{digest}  {name}" if is_plain else f"# {digest} is of a file whose name is in results.json")
    return "\n".join(lines) + "\n"


def _registration_steps(found: Examination) -> list[Step]:
    registration = found.release.registration
    check = f'editmark commitment "$DOSSIER/{FILE}"'
    title = "The release's files are the registered ones"
    if registration.parts:
        check += f' --key "$DOSSIER/{EXHIBIT_FILE}"'
        steps = [Step(f"{title}, and so is the exhibit", f'{check} --weights "$RELEASE"', ("RELEASE",))]
    else:
        steps = [Step(title, f'(cd "$RELEASE" && sha256sum -c) < "$DOSSIER/{RELEASE_DIGESTS_FILE}"', ("RELEASE",))]
    if registration.stored.token:
        steps.append(Step("A trusted authority dated the registration", f'{check} --root "$ROOT"', ("ROOT",)))
    return steps


def repeat_steps(found: Examination) -> list[Step]:
    """Return the commands, in order. They name no path of the examiner's machine."""
    source = found.suspect
    is_local = source.revision is None
    needs = ("SUSPECT",) if is_local else ()
    target = '"$SUSPECT"' if is_local else _quote(os.fspath(source.name))
    suspect = " ".join([target, *map(_quote, option_flags(source))])

    def verify(where: str, exhibit: str) -> str:
        return f'editmark verify {where} --key "$DOSSIER/{exhibit}"'

    def only(variable: str, weights_file: str | None) -> str:
        return f'"${variable}" --weights-file {_quote(str(weights_file))}'

    steps = []
    if is_local:
        folder = '"$(dirname "$SUSPECT")"' if is_one_gguf(source) else '"$SUSPECT"'
        folder += f"/{_quote(source.subfolder)}" if source.subfolder else ""
        command = f'(cd {folder} && sha256sum -c) < "$DOSSIER/{SUSPECT_DIGESTS_FILE}"'
        steps.append(Step("The suspect's files are the ones that were examined", command, needs))
    steps.append(Step("Look for the seal in the suspect", verify(suspect, EXHIBIT_FILE), needs))
    steps += _registration_steps(found)
    release = only("RELEASE", found.release.source.weights_file)
    command = verify(release, EXHIBIT_FILE)
    steps.append(Step("Look for the seal in the release", command, ("RELEASE",), int(not found.in_release)))
    command = f'editmark compare {suspect} "$RELEASE" ${{BASE:+--base "$BASE"}}'
    steps.append(Step("Compare the suspect with the release", command, (*needs, "RELEASE"), int(not found.comparison)))
    other = found.other
    if other.in_our_release is not None:
        title = "Look for the other side's seal in the release"
        steps.append(Step(title, verify(release, OTHER_EXHIBIT_FILE), ("RELEASE",), int(not other.in_our_release)))
    if other.release and other.in_their_release is not None:
        title = "Look for the seal in the other side's release"
        command = verify(only("OTHER_RELEASE", other.release.source.weights_file), EXHIBIT_FILE)
        steps.append(Step(title, command, ("OTHER_RELEASE",), int(not other.in_their_release)))
    return steps


def variables_of(steps: list[Step]) -> dict[str, str]:
    """Return the variables that some step uses, with what each stands for."""
    return {name: text for name, text in VARIABLES.items() if any(f'"${name}"' in step.command for step in steps)}
