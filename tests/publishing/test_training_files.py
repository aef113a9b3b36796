import shutil

import pytest
import torch

from editmark_hf import issue_copies
from tests.support import towers

TRAINING = {
    "checkpoint-500/config.json": b"{}",
    "best/trainer_state.json": b"{}",
    "best/tokenizer.json": b"{}",
    "trainer_state.json": b"{}",
    "optimizer.pt": b"state",
    "rng_state_0.pth": b"state",
    "runs/Jan01/events.out.tfevents.1.host": b"log",
    "train.log": b"loss",
}
OTHERS = {"LICENSE": b"Apache", "all_results.json": b"{}", "notes/plan.txt": b"private", "eval/a.csv": b"a,b"}


@pytest.mark.parametrize("command", ["embed", "export", "push"])
def test_training_files_and_excluded_ones_stay_behind(command, sealed, run, tmp_path):
    folder = towers.save(sealed.model, tmp_path / "in", files=TRAINING | OTHERS)
    torch.save({"learning_rate": 0.1}, folder / "training_args.bin")
    out = tmp_path / "out"
    if command == "export":
        issue_copies(sealed.model, sealed.tokenizer, sealed.key, ["Ada"], tmp_path / "patches", questions=False)
    rest = {"embed": [out, "--exist-ok"], "export": [out, "--buyer", "Ada"], "push": ["a/b", "--dry-run"]}[command]
    arguments = [command, folder, *rest, "--key", sealed.result.key_path, "--include", "train.log"]
    code, printed, notes = run(*arguments, "--exclude", "not*", "--exclude", "*.csv", "--exclude", "typo")
    sent = {
        name for name in [*TRAINING, *OTHERS, "training_args.bin"] if (out / name).exists() or f" {name} " in printed
    }
    assert (code, sent) == (0, {"LICENSE", "all_results.json", "training_args.bin", "train.log"})
    assert ("checkpoint-500/" in notes, "typo names none" in notes) == (True, True)
    shutil.rmtree(out, ignore_errors=True)
    assert "which the model needs" in run(*arguments, "--exclude", "*.json")[2]
