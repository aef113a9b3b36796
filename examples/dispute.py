"""A whole dispute, with a key store for each side. A thief seals the owner's model again, and claims it.

It needs `openssl`, for a timestamp authority on loopback. Give a new folder as the argument to keep the files.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from local_authority import Authority

MODEL = "distilbert/distilgpt2"


def run(side: str, command: str, exits: int = 0, **variables: str) -> None:
    """Run a command as one of the sides, which sees only its own key store."""
    print(f"\n{side}$", *(f"{name}={value}" for name, value in variables.items()), command, flush=True)
    environment = {name: value for name, value in os.environ.items() if name != "EDITMARK_KEY"} | variables
    environment["EDITMARK_HOME"] = os.path.abspath(f"{side}-keys")
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    if subprocess.run(command.split(), env=environment).returncode != exits:
        raise SystemExit("That is not how it should have gone.")


def play(url: str) -> None:
    print("1. The owner seals a model, and has it dated before anyone else gets it.")
    run("owner", f"editmark embed {MODEL} release --message release-1 --seal --no-questions")
    run("owner", f"editmark register release --owner Acme --timestamp {url}")

    print("\n2. A thief takes it, adds a seal of their own, and has that dated too.")
    run("thief", "editmark embed release stolen --message mine --seal --no-questions")
    run("thief", f"editmark register stolen --owner Mallory --timestamp {url}")

    print("\n3. The owner finds the copy, and hands over a dossier. The key stays at home.")
    run("owner", "editmark dossier stolen dossier --release release --root authority/root.pem")

    print("\n4. The other side repeats its tests, without the owner's key.")
    run("thief", "sh dossier/repeat.sh", SUSPECT="stolen", RELEASE="release", ROOT="authority/root.pem")

    print("\n5. The thief claims the model too. But the weights that they dated carry the owner's seal.")
    answer = "--other-exhibit dossier/exhibit.json --other-release release"
    run("thief", f"editmark dossier stolen counterclaim --release stolen --root authority/root.pem {answer}", exits=1)

    print("\n6. The owner's dated weights don't carry the thief's. This opens no further part.")
    answer = "--other-exhibit counterclaim/exhibit.json --other-release stolen"
    run("owner", f"editmark dossier stolen answer --release release --root authority/root.pem {answer}")


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(sys.argv[1] if sys.argv[1:] else scratch).absolute()
    authority = Authority(folder / "authority")
    os.chdir(folder)
    with authority.serving() as address:
        play(address)
    os.chdir(folder.parent)
print("\nThe owner's claim holds and the thief's fails. Neither side has seen the other's key.")
