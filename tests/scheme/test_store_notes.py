import json

from editmark_hf.scheme import store


def test_a_note_without_a_first_token_figure_still_opens(home, key):
    note = {"version": 1, "fingerprint": key.fingerprint, "layer": "l", "digest": "d", "kl": 0.01, "marked_at": "then"}
    (home / f"{key.fingerprint}.marks").mkdir(parents=True)
    (home / f"{key.fingerprint}.marks" / "d.json").write_text(json.dumps(note))
    assert store.load_notes(key) == [store.MarkNote(key.fingerprint, "l", "d", 0.01, "then", None)]
