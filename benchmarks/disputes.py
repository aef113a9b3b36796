"""Disputes over a real model, by the commands: what one part proves, and what becomes of each cheat."""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import gguf
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

from benchmarks.common import BASE, CHAT, parser, timed
from benchmarks.evidence import Evidence, widened
from editmark_hf import verify_from_hub, verify_model
from editmark_hf.cli import main
from editmark_hf.scheme import store
from editmark_hf.scheme.exhibit import Exhibit
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.patterns import PARTS
from editmark_hf.scheme.significance import z_tail
from examples.local_authority import Authority
from tests.support import disputes, ggufs, tiny, towers

THEFTS = [
    "nothing",
    "three blocks dropped",
    "the sibling's marked layer, then shuffled",
    "every MLP from the sibling",
    "attention, `down_proj` and the embeddings from the sibling",
    "a 12% share of a merge with the sibling",
]


@contextlib.contextmanager
def court():
    """Yield a function that runs a command with one side's key store, in a new folder that has an authority."""
    earlier = os.environ["EDITMARK_HOME"]
    start = os.getcwd()
    with tempfile.TemporaryDirectory() as folder, Authority(Path(folder, "tsa")).serving() as url:
        os.chdir(folder)

        def run(side, command):
            os.environ["EDITMARK_HOME"] = os.path.abspath(f"{side}-keys")
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
                code = main([*command.replace("URL", url).split(), "--json"])
            assert code != 2, out.getvalue()
            return json.loads(out.getvalue())

        try:
            yield run
        finally:
            os.environ["EDITMARK_HOME"] = earlier
            os.chdir(start)


def in_q4_0(model, tokenizer, name):
    return ggufs.write(model, tokenizer, Path(name), kind=gguf.GGMLQuantizationType.Q4_0)


def fine_tuned_and_quantised(bench, seed):
    """The owner's dossier, repeated with no key. Then the thief erases the opened part, or plants it."""
    with bench.marked(32, seed, "sealed") as (key, _), court() as run:
        towers.save(bench.model, Path("release"), bench.tokenizer)
        run("owner", f"register release --timestamp URL --key {key.save('key.json')}")
        with widened(bench.model), bench.stolen(key, "the real fine-tune") as stolen:
            in_q4_0(stolen, bench.tokenizer, "stolen.gguf")
            first = run("owner", "dossier stolen.gguf first --release release --root tsa/root.pem")
            exhibit = store.read_exhibit("first/exhibit.json")
            in_q4_0(disputes.erased(stolen, exhibit, bench.sibling), bench.tokenizer, "erased.gguf")
        towers.save(disputes.planted(bench.sibling, exhibit, 0.02), Path("framed"), bench.tokenizer)
        variables = {"SUSPECT": "stolen.gguf", "RELEASE": "release", "ROOT": "tsa/root.pem", "EDITMARK_HOME": "no-keys"}
        variables["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        repeated = subprocess.run(["sh", "first/repeat.sh"], env=os.environ | variables, capture_output=True, text=True)
        erased = run("thief", "verify erased.gguf --key first/exhibit.json")
        second = run("owner", "dossier erased.gguf second --release release --root tsa/root.pem")
        planted = run("thief", "verify framed --key first/exhibit.json")
        cleared = run("owner", "verify framed")
    return {
        "z": first["seal_in_suspect"]["z"],
        "holds": first["outcome"] == "holds",
        "repeats": repeated.returncode == 0 and repeated.stdout.count("Provable in a dispute: yes") == 2,
        "erased part detected": erased["detected"],
        "next part's z": second["seal_in_suspect"]["z"],
        "next holds": second["outcome"] == "holds",
        "planted part's z": planted["evidence"]["weights"]["details"]["z"],
        "key detects the planted": cleared["detected"],
    }


def quantised(bench, seed):
    """The model is a fine-tune of the sibling, which the accused names as the base. This takes little memory."""
    with bench.marked(32, seed, "sealed") as (key, _), court() as run:
        towers.save(bench.model, Path("release"), bench.tokenizer)
        in_q4_0(bench.model, bench.tokenizer, "stolen.gguf")
        command = f"register release --timestamp URL --key {key.save('key.json')}"
        registering = timed(partial(run, "owner", command))[1]
        command = f"dossier stolen.gguf out --release release --root tsa/root.pem --base {bench.arguments.sibling}"
        record, seconds = timed(partial(run, "owner", command))
    row = {"z": record["seal_in_suspect"]["z"], "holds": record["outcome"] == "holds"}
    return row | {"explained": record["comparison"]["explained"], "register, s": registering, "dossier, s": seconds}


def one_part(bench, seed, theft):
    """An exhibit's z beside the key's. The part goes by the seed."""
    with bench.marked(32, seed, "sealed") as (key, _), widened(bench.model), bench.stolen(key, theft) as model:
        whole, part = (
            verify_model(model, bench.tokenizer, one, evidence="weights")
            for one in (key, Exhibit.of(patterns_of(key), seed % PARTS))
        )
    z = [verdict.evidence["weights"].details["z"] for verdict in (whole, part)]
    return {"key's z": z[0], "z": z[1], "provable": part.provable}


def priority(bench, dated):
    """The owner's model is the sealed sibling. The thief adds a seal of their own, and claims it."""
    base, tuned = bench.arguments.model, bench.arguments.sibling
    seal = "--seal --no-questions"
    with court() as run:
        run("owner", f"embed {tuned} ours --message owner {seal}")
        towers.save(tiny.model(hidden_size=256), Path("toy"))
        source = {"a toy": "toy", "the public base": base, "our model": "ours"}[dated]
        how = "--seal" if dated == "the public base" else seal
        thiefs = run("thief", f"embed {source} theirs --message mine {how}")["fingerprint"]
        order = ("owner", "thief") if dated == "our model" else ("thief", "owner")
        for side in order:
            run(side, f"register {'ours' if side == 'owner' else 'theirs'} --timestamp URL")
        if dated == "the public base":  # The very same change is added, so that the thief's share is whole.
            add_difference("ours", "theirs", bench.unmarked)
        elif dated == "a toy":
            run("thief", f"embed ours stolen --key {thiefs} {seal}")
        suspect = "theirs" if dated == "our model" else "stolen"
        common = f"--root tsa/root.pem --base {base}"
        run("owner", f"dossier {suspect} first --release ours {common}")
        answer = "--other-exhibit first/exhibit.json --other-release ours"
        theirs = run("thief", f"dossier {suspect} counter --release theirs {common} {answer}")
        in_q4_0(AutoModelForCausalLM.from_pretrained(suspect), bench.tokenizer, "stolen.gguf")
        answer = "--other-exhibit counter/exhibit.json --other-release theirs"
        ours = run("owner", f"dossier stolen.gguf answer --release ours {common} {answer}")
    row = {"ours holds": ours["outcome"] == "holds", "ours explains, in Q4_0": ours["comparison"]["explained"]}
    row["theirs fails at fact"] = 1 + [fact["state"] for fact in theirs["facts"]].index("fails")
    figures = {name: theirs["comparison"][name] for name in ("share", "explained")}
    return row | {f"their {name}": value for name, value in figures.items() if value is not None}


def add_difference(folder, other, base):
    model, sealed = map(AutoModelForCausalLM.from_pretrained, (folder, other))
    for name, values in model.named_parameters():
        values.data += (sealed.get_parameter(name).data - base.get_parameter(name).data).to(values.dtype)
    model.save_pretrained("stolen")


def forgery(tries):
    """A claimant searches for each of eight exhibits, to fit an innocent model."""
    with tempfile.TemporaryDirectory() as folder:
        save_file(tensors := disputes.forgers_target(), Path(folder, "model.safetensors"))
        exhibits, z = zip(*(disputes.forged(tensors, part, tries) for part in range(PARTS)), strict=True)
        alone = min(verify_from_hub(folder, exhibit).p_value for exhibit in exhibits)
        together = verify_from_hub(folder, exhibits).p_value
    pooled = z_tail(sum(z) / math.sqrt(PARTS))
    return {"best p alone": alone, "p of all eight": together, "log2 p, if pooled": math.log2(pooled)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--sibling", default=CHAT, help="a fine-tune of the model")
    options.add_argument("--large", action="store_true", help="only one dossier; the sibling is then the model's base")
    arguments = options.parse_args()
    arguments.work = arguments.work.absolute()
    bench = Evidence("disputes", arguments)
    if arguments.large:
        bench.record("in Q4_0", arguments.seeds[0], partial(quantised, bench, arguments.seeds[0]))
        bench.report()
        sys.exit()
    for seed in arguments.seeds:
        bench.record("the real fine-tune, in Q4_0", seed, partial(fine_tuned_and_quantised, bench, seed))
        for theft in THEFTS:
            bench.record(theft, seed, partial(one_part, bench, seed, theft))
    for dated in ("a toy", "the public base", "our model"):
        bench.record(f"the thief dated {dated}", 0, partial(priority, bench, dated))
    bench.record("a million tries for each part", 0, partial(forgery, 1_000_000))
    bench.report()
