"""Run the commands that the docs' figures come from. A second run resumes where the first stopped."""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks.result_files import RESULTS, ROOT

SMALL = "--model HuggingFaceTB/SmolLM2-135M-Instruct --dtype float32"
MEDIUM = "--model HuggingFaceTB/SmolLM2-360M-Instruct"
LARGE = "--model HuggingFaceTB/SmolLM2-1.7B-Instruct --dtype bfloat16"
LARGE_ONCE = f"{LARGE} --seeds 31"
LARGE_BASE = "--sibling HuggingFaceTB/SmolLM2-1.7B"
HEADLINE_ATTACKS = [
    "nothing",
    "llama.cpp's Q4_0",
    "30% MLP pruning",
    "80 steps of LoRA",
    "a 50% merge with the unmarked model",
    "a 12% share of a merge with the sibling",
    "the marked layer zeroed",
    "neurons shuffled and rescaled",
    "every MLP from the sibling",
]
PROSE_ATTACKS = [
    "nothing",
    "llama.cpp's Q4_0",
    "the real fine-tune",
    "a 50% merge with the unmarked model",
    "the marked layer zeroed",
    "every MLP from the sibling",
]
BASELINES = ("paper", "AlphaEdit", "BadEdit", "backdoor", "KIMark")

# Each command is a module of this folder, with its arguments.
COMMANDS = [
    "speed --model openai-community/gpt2",
    "speed --methods sealed seal --verify",
    f"speed {MEDIUM}",
    f"speed {LARGE}",
    f"speed {LARGE_ONCE} --methods seal",
    "counts",
    "estimates",
    "memory --depth 6",
    "memory --depth 5 --prose",
    "replies",
    "replies --method standard --attacks",
    "replies --method hardened --attacks int4 Q4_0 system merge erase",
    "replies --method sealed-buyer --attacks int4 Q4_0 system",
    f"replies {MEDIUM} --attacks NF4 Q4_0 W4A16 Q4_K_M system",
    f"replies {LARGE_ONCE} --attacks NF4 Q4_0 W4A16 Q4_K_M system probes",
    f"fidelity {LARGE_ONCE}",
    "effectiveness",
    "effectiveness --bits 1024 --seeds 31",
    "evidence --columns ours",
    f"evidence --columns prose --attacks {shlex.join(PROSE_ATTACKS)}",
    *(f"evidence --columns {name}" for name in BASELINES),
    f"evidence {LARGE_ONCE} {LARGE_BASE} --columns ours --attacks {shlex.join(HEADLINE_ATTACKS)}",
    "baselines",
    "ablations",
    f"stealth {LARGE_ONCE}",
    "seal",
    f"seal {LARGE_ONCE} {LARGE_BASE} --keys 0",
    "adaptive",
    "prose --suspects 'temperature 0' 'by probabilities' GGUF",
    "students --students student",
    "students --students 'of the unsealed model' 'a tenth of its data' --seeds 31",
    "students --students student --seeds 31 --model HuggingFaceTB/SmolLM2-135M-Instruct",
    "false_accusations",
    "calibration",
    "adapters",
    f"adapters {LARGE_ONCE} --no-whole",
    "images --without 31",
    "thinking --seeds 31",
    "scanning",
    "buyers",
    "collusion --rows 'one leaker' '12 by mean' '12 by median' '12 by midpoint' '12 by random' '50 by mean' cost",
    "collusion --seeds 31",
    "disputes",
    f"disputes {LARGE_ONCE} {LARGE_BASE} --large",
    "compare",
    "cards --model distilbert/distilgpt2",
    "cards --model openai-community/gpt2",
    f"cards {SMALL}",
    f"cards {SMALL} --adapter",
    f"cards {LARGE}",
    "screenshot",
]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("only", nargs="*", help="run only the commands that start with one of these")
    options.add_argument("--list", action="store_true", help="print the commands that are left, and run none")
    options.add_argument("--data-dir", type=Path, help="read the data sets from here, not by name")
    options.add_argument("--work", type=Path, default=ROOT / "benchmarks" / ".work", help="delete it to start afresh")
    options.add_argument("--results", type=Path, default=RESULTS)
    arguments = options.parse_args()
    chosen = [command for command in COMMANDS if command.startswith(tuple(arguments.only or [""]))]
    if not chosen:
        options.error("No command starts with that. `--list` prints them all.")
    places = {"--work": arguments.work, "--results": arguments.results, "--data-dir": arguments.data_dir}
    common = [f"{flag}={path.absolute()}" for flag, path in places.items() if path]
    log = arguments.work / "finished.txt"
    finished = log.read_text().splitlines() if log.exists() else []
    failed = []
    for command in (command for command in chosen if command not in finished):
        print(command, flush=True)
        if arguments.list:
            continue
        name, *words = shlex.split(command)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *words, *common], cwd=ROOT).returncode:
            failed.append(command)
        else:
            with log.open("a") as file:
                print(command, file=file)
    if failed:
        sys.exit("\n".join(["These failed, and the next run tries them again:", *failed]))


if __name__ == "__main__":
    main()
