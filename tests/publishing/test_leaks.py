import shutil

import pytest

from editmark_hf import EditMarkError
from editmark_hf.cli import main
from tests.support.hub import everything_sent


def _secrets(marked):
    question = marked.key.questions()[1]
    return {
        "secret": marked.key._secret.hex().upper(),
        "question": question.prompt.replace(" ", "\n", 2),
        "answer": " and ".join(map(str, question.answer)),
        "message": "Made by Zq7x.",
        "layer": marked.result.layer.replace("model.", "model.language_model."),
        "path": str(marked.result.key_path),
    }


@pytest.mark.parametrize("kind", ["secret", "question", "answer", "message", "layer", "path"])
def test_a_secret_is_caught_before_the_first_request(marked, hub, push, kind, tmp_path, capsys):
    secret = _secrets(marked)[kind]
    for place in ({"card": f"# Card\n{secret}"}, {"commit_message": secret}):
        with pytest.raises(EditMarkError, match=f"holds .*{kind}") as caught:
            push(**place)
        assert secret not in str(caught.value)
    folder = shutil.copytree(marked.folder, tmp_path / "m")
    (folder / "notes.txt").write_text(secret, encoding="utf-16")
    assert main(["push", str(folder), "org/model", "--key", marked.key.fingerprint]) == 2
    assert "notes.txt holds" in capsys.readouterr().err
    assert not hub.requests


def test_a_secret_in_the_repos_own_card_is_not_sent_back(marked, hub, push):
    hub.create("org/model", {"README.md": b"By Zq7x"})
    with pytest.raises(EditMarkError, match="repo's card"):
        push()
    assert b"Zq7x" not in everything_sent(hub)
    assert push(allow_message=True).card.startswith("By Zq7x")
