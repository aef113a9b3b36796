"""Files as people really save them. Each gives the same result as a clean one, or a message that names the cause."""

import csv
import io
import json
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError, EditMarkWarning, trace
from editmark_hf.buyers import ledger, names
from editmark_hf.buyers.questions import BuyerQuestions
from editmark_hf.buyers.reading import read_names
from editmark_hf.checkpoints.source import Source
from editmark_hf.io import records, tables
from editmark_hf.io.records import read_corpus_text, read_passages, read_prompts
from editmark_hf.publishing import card
from editmark_hf.scanning.repos import named_sources
from editmark_hf.suspects.pasted import PastedSuspect
from tests.support.tiny import oracle

pytestmark = pytest.mark.filterwarnings("error::editmark_hf.EditMarkWarning")
PROMPT, REPLY = "Why, café?", 'Because "it" is, then.'


@pytest.fixture
def saved(tmp_path):
    def save(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes((text if isinstance(text, str) else json.dumps(text)).encode(encoding))
        return tmp_path / name

    return save


def repos(path):
    return [(source.name, source.revision) for source in named_sources(path, Source(""))]


def lines(*values):
    return "\n".join(map(json.dumps, values))


@pytest.mark.parametrize("suffix", [".txt", ".csv"])
@pytest.mark.parametrize(
    "text",
    [
        "a/m\nModels\nb/s",
        "ticket,repo\n#12,a/m\n13,b/s",
        'note,repo\n"a; b; c",a/m\nok,b/s',
        "repo,url\n,a/m\nb/s,",
        "repo,url\na/m,https://huggingface.co/a/m\nb/s,hf.co/b/s",
        "a/m, b/s",
        "a/m b/s",
        '"seen in # 4",a/m\n"x # y",b/s  # and not c/d',
        "# Was c/d\n- a/m\n2. `b/s`",
        "| Repo | Base |\n|---|:-:|\n| [m](https://huggingface.co/a/m) | c/d |\n| **b/s** | c/d |",
        "See [the copy](https://huggingface.co/a/m).\n<https://hf.co/b/s?library=transformers>",
        "a/m\nrepo,note\nb/s,ok",
        "Seen in May\nRepos\na/m\nb/s",
        "id,model,repo\n1,c/d,a/m\n2,b/s,",
    ],
)
def test_no_repo_of_a_list_is_dropped(saved, text, suffix):
    assert repos(saved(f"repos{suffix}", text)) == [("a/m", None), ("b/s", None)]


@pytest.mark.parametrize("suffix", [".txt", ".json"])
@pytest.mark.parametrize(
    "text",
    [
        '["a/m", "b/s"]',
        '{"models": [\n {"id": "a/m", "likes": 3},\n {"id": "b/s"}\n]}',
        lines({"repo": "a/m"}, {"repo": "b/s"}),
    ],
)
def test_repos_in_json(saved, text, suffix):
    assert repos(saved(f"repos{suffix}", text)) == [("a/m", None), ("b/s", None)]


@pytest.mark.parametrize(
    ("text", "revision"),
    [
        ("repo,revision\na/m,v2", "v2"),
        ("https://huggingface.co/a/m/blob/v2/sub/config.json", "v2"),
        ("https://huggingface.co/a/m/tree/refs/pr/1", "refs/pr/1"),
        ("https://huggingface.co/a/m/tree/refs%2Fpr%2F1/sub", "refs/pr/1"),
        ("https://huggingface.co/a/m/discussions/3", None),
        ('[{"repo": "a/m", "revision": "v2"}]', "v2"),
    ],
)
def test_a_listed_revision_is_the_one_that_is_scanned(saved, text, revision):
    assert repos(saved("repos.txt", text)) == [("a/m", revision)]


def test_a_word_that_is_not_scanned_is_named(saved):
    with pytest.warns(EditMarkWarning, match="gpt2"):
        assert repos(saved("repos.txt", "a/m, gpt2")) == [("a/m", None)]
    for suffix in (".txt", ".csv"):
        with pytest.warns(EditMarkWarning, match="gpt2"):
            assert repos(saved(f"repos{suffix}", "gpt2\nModels\na/m")) == [("a/m", None)]
    with pytest.warns(EditMarkWarning, match="c/d"):
        assert repos(saved("repos.csv", "repo,mirror\na/m,\n,c/d")) == [("a/m", None)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("b.txt", '["Globex", "Initech"]'),
        ("b.json", json.dumps(["Globex", "Initech"], indent=2)),
        ("b.json", {"buyers": [{"name": "Globex", "seats": 4}, {"name": "Initech"}]}),
        ("b.jsonl", lines({"Buyer": "Globex"}, {"Buyer": "Initech"})),
        ("b.txt", "- Globex\n2. Initech"),
        ("b.txt", '"Globex"\n“Initech”'),
        ("b.csv", "Company Name,Seats\nGlobex,4\nInitech,5"),
    ],
)
def test_buyers_in_any_form(saved, name, text):
    assert read_names(saved(name, text)) == read_names(saved(name, text), tracing=True) == ["Globex", "Initech"]


@pytest.mark.parametrize(
    ("name", "text"), [("b.txt", "Initech, Globex"), ("b.csv", "Company Name,Name\nGlobex,Ana\nInitech,Bo")]
)
def test_a_trace_tries_every_reading_of_an_unclear_list(saved, key, home, name, text):
    assert trace(oracle(BuyerQuestions(key).answered("globex")), key, saved(name, text)).buyers == ["Globex"]


def test_issuing_from_an_unclear_list_says_so(saved):
    with pytest.raises(EditMarkError, match=r"Line 1 .* several buyers"):
        read_names(saved("b.txt", "Globex, Initech"))
    with pytest.warns(EditMarkWarning, match=r"Line 2 .* several buyers"):
        assert read_names(saved("b.txt", "Acme, Inc.\nDoe, Jane")) == ["Acme, Inc.", "Doe, Jane"]
    with pytest.warns(EditMarkWarning, match="column 'name'"):
        read_names(saved("b.csv", "Company Name,Name\nGlobex,Ana"))
    with pytest.warns(EditMarkWarning, match="title.*Globex"):
        read_names(saved("b.csv", "Globex\nName\nInitech"))
    for name in ("b.txt", "b.csv"):
        with pytest.raises(EditMarkError, match=r"Line 2 .* quote"):
            read_names(saved(name, 'Buyer\n"Acme\nGlobex\n"Initech"'))


@pytest.mark.parametrize(("line", "text"), [("- Globex", "- Globex\n- Bo"), ('"Globex",', '[\n"Globex",\n"Bo"\n]')])
def test_a_copy_that_was_issued_under_a_misread_line_keeps_tracing(saved, key, home, line, text):
    ledger.record(key, ledger.Entry(line, "2026-01-02T03:04:05Z", "patch", "0" * 64))
    ask = oracle(BuyerQuestions(key).answered(names.identity(line)))
    assert trace(ask, key, saved("b.txt", text)).buyers == [line]


def chat(speaker, said, user, model):
    return [{speaker: user, said: PROMPT}, {speaker: model, said: REPLY}]


def parts(text):
    return [{"type": "image"}, {"type": "text", "text": text}]


CONVERSATIONS = [
    {"prompt": PROMPT, "reply": REPLY},
    {"question": PROMPT, "answer": REPLY},
    {"instruction": PROMPT, "input": "", "output": REPLY},
    {"id": "7", "conversations": chat("from", "value", "human", "gpt")},
    {"messages": chat("role", "content", "User", "Assistant")},
    {"messages": chat("sender", "text", "human", "assistant")},
    {"messages": [{"role": "user", "content": parts(PROMPT)}, {"role": "assistant", "content": parts(REPLY)}]},
    {"prompt": [{"role": "user", "content": PROMPT}], "completion": [{"role": "assistant", "content": REPLY}]},
    {"role": "teacher", "prompt": PROMPT, "content": REPLY, "generation_config": {"mode": "greedy"}},
    {"prompt": PROMPT, "response_id": "r 1", "model_output": REPLY},
]
FILES = [
    *(("a.jsonl", lines(record, record)) for record in CONVERSATIONS),
    ("a.json", lines(CONVERSATIONS[0], CONVERSATIONS[0])),
    ("a.json", {"version": 2, "data": [CONVERSATIONS[3]] * 2}),
    ("a.json", {"prompt": [PROMPT] * 2, "reply": [REPLY] * 2}),
    ("a.txt", f"Here it is:\n```json\n{json.dumps([CONVERSATIONS[0]] * 2, indent=1)}\n```"),
    ("a.csv", "question,answer\n" + '"Why, café?", "Because ""it"" is, then." \n' * 2),
    ("a.tsv", "prompt\treply\n" + f"{PROMPT}\t{REPLY}\n" * 2),
    ("a.md", "| Prompt | Reply |\n|---|---|\n" + f"| {PROMPT} | {REPLY} |\n" * 2),
]


@pytest.mark.parametrize(("name", "text"), FILES, ids=range(len(FILES)))
def test_every_command_takes_the_same_forms(saved, name, text):
    path = saved(name, text)
    assert read_prompts(path) == [(PROMPT, None)] * 2
    assert [(passage.prompt, passage.text) for passage in read_passages(path)] == [(PROMPT, REPLY)] * 2
    assert read_corpus_text(path, 999) == "\n".join([PROMPT, REPLY] * 2)


def test_lines_that_only_resemble_a_header_are_prompts_and_an_empty_cell_is_none(saved):
    asked = ["Hello", "Question, why now?", "Well, why not?"]
    assert [text for text, _ in read_prompts(saved("a.txt", "\n".join(asked)))] == asked
    assert read_prompts(saved("a.csv", "id,prompt\n1,\n2,Why?")) == [("Why?", None)]


def test_alpacas_input_is_part_of_its_prompt():
    assert read_prompts([{"instruction": "Translate.", "input": "Hello", "output": "Salut"}]) == [
        ("Translate.\n\nHello", None)
    ]


@pytest.mark.parametrize("given", [[{"text": PROMPT, "generation": REPLY}], chat("sender", "text", "human", "bot")])
def test_the_humans_words_are_never_scored(given):
    assert [(passage.prompt, passage.text) for passage in read_passages(given)] == [(PROMPT, REPLY)]


@pytest.mark.parametrize("given", [[{"text": PROMPT, "said": REPLY}], chat("from", "text", "Ana", "Llama")])
def test_text_that_may_be_anyones_is_refused(given):
    with pytest.raises(EditMarkError, match="Cannot tell whether"):
        read_passages(given)


def test_a_western_code_page_is_read_with_a_warning_and_another_is_refused(saved):
    with pytest.warns(EditMarkWarning, match="cp1252"):
        assert read_prompts(saved("a.txt", "Why, “café”?", "cp1252")) == [("Why, “café”?", None)]
    for text, encoding in (("Почему кафе?", "cp1251"), ("なぜですか", "shift_jis")):
        with pytest.raises(EditMarkError, match="Save it as UTF-8"):
            read_prompts(saved("a.txt", text, encoding))


def test_no_cell_or_record_is_too_large(saved):
    long = "word " * 250_000 + "end"
    assert read_prompts(saved("a.csv", f'prompt\n"{long}"')) == [(long, None)]
    assert read_corpus_text(saved("a.jsonl", lines({"text": long}, {"text": "b"})), 14) == "word word word"


def test_a_quote_or_comma_out_of_place_loses_no_row(saved):
    stray = saved("a.tsv", 'prompt\treply\nA?\t"One\nB?\t"Two," I said.\nC?\tThree')
    assert [passage.text for passage in read_passages(stray)] == ['"One', '"Two," I said.', "Three"]
    with pytest.warns(EditMarkWarning, match="line 2"):
        read_passages(saved("a.tsv", 'prompt\treply\nA?\t"One\nB?\t5"'))
    for rows in ("prompt,reply\nA?,One\nB?,Well, two", "prompt,reply,note\nA?,One,\nB?,Well, two,"):
        with pytest.raises(EditMarkError, match=r"Line 3 .* more cells"):
            read_passages(saved("a.csv", rows))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.json", [{"id": "x y", "text": "One two."}, {"text": "Three, four."}]),
        ("c.csv", 'id,text\n1,One two.\n2,"Three, four."'),
        ("c.tsv", "One two.\t1\nThree, four.\t0"),
        ("c.jsonl", '{"text": "One two.\\ud83d"}\n{"text": "Three, four."}'),
    ],
)
def test_a_corpus_holds_no_syntax(saved, name, text):
    assert read_corpus_text(saved(name, text), 999) == "One two.\nThree, four."


@pytest.mark.parametrize(("name", "indent"), [("c.jsonl", None), ("c.json", 1)])
def test_a_large_corpus_is_read_only_in_part_unless_it_is_one_document(saved, monkeypatch, name, indent):
    monkeypatch.setattr(records, "_CORPUS_BYTES", 100)
    rows = [{"text": "é" * 9}] * 50
    path = saved(name, json.dumps(rows, indent=1) if indent else lines(*rows) + "\n{damaged", "utf-16")
    assert read_corpus_text(path, 9) == "é" * 9


@pytest.mark.parametrize("block", ['```json\n{"a": 1}\n```', "| Question | Answer |\n|---|---|\n| Why | Because |"])
def test_prose_around_a_code_block_or_a_table_stays_prose(saved, block):
    text = "A long story." * 30 + "\n" + block
    assert [passage.text for passage in read_passages(saved("a.txt", text))] == [text]


def test_replies_in_a_table_or_json_lines(saved, key):
    questions = key.questions()
    answers = [", ".join(map(str, question.answer)) for question in questions]
    numbered = list(enumerate(answers, 1))[::-1]
    table = "number;reply\n" + "\n".join(f"{number};{answer}" for number, answer in numbered)
    for path in (saved("r.csv", table), saved("r.jsonl", lines(*({"n": n, "reply": text} for n, text in numbered)))):
        assert [reply.texts[0] for reply in PastedSuspect(path, questions).ask_all(questions, "")] == answers


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "=" * 200_000,
        '[{"reply": "' + 'a \\" ' * 100_000,
        "Prose.\n```json\n" + "[1],\n" * 60_000 + "// end\n```",
        "[" * 5000,
        "\n" * 100_000 + "Q1 a\nQ1 b",
    ],
    ids=range(5),
)
def test_a_large_malformed_file_is_read_or_refused(saved, key, text):
    """At these sizes, time that grew with the square of the file would be an hour."""
    readers = (read_passages, read_prompts, read_names, repos, lambda path: PastedSuspect(path, key.questions()))
    for path in (saved("a.txt", text), saved("a.jsonl", text)):
        for read in readers:
            try:
                assert read(path)
            except EditMarkError as error:
                assert len(str(error)) < 500  # noqa: PT017 - either outcome is right


@given(
    st.lists(st.lists(st.text('a ,;"\n\t|é').map(str.strip), min_size=2, max_size=2), max_size=5),
    st.sampled_from(",;\t|"),
)
def test_whatever_the_csv_module_writes_is_split_into_the_same_cells(rows, delimiter):
    written = io.StringIO()
    csv.writer(written, delimiter=delimiter, lineterminator="\n").writerows(rows)
    assert [cells for _, cells in tables.split_rows(written.getvalue(), delimiter, "")] == [
        row for row in rows if any(row)
    ]


@pytest.mark.parametrize("path", ["~nosuchuser/x", "x" * 300, "loop"])
def test_a_path_that_no_file_could_have(run, key, tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    os.symlink("loop", "loop")
    given = ("--key", key.save(tmp_path / "key"))
    for arguments in (
        ("verify", path, *given),
        ("verify", "--replies", path, *given),
        ("verify", "--text", path, *given),
        ("verify", "--replies", "key", "--report", path, *given),
        ("trace", "--replies", "key", "--buyers", path, *given),
        ("embed", "model", path, "-m", "acme"),
        ("embed", path, "out", "-m", "acme"),
        ("push", path, "acme/model", "--dry-run", *given),
        ("questions", "--out", path, *given),
        ("ledger", "--csv", path, *given),
        ("commitment", path, *given),
        ("keys", "export", given[1], path),
        ("keys", "import", path),
    ):
        code, _, err = run(*arguments)
        assert (code, "Check the path" in err, "File " in err.replace("File name", "")) == (2, True, False), (
            arguments,
            err,
        )


def test_a_card_whose_tags_are_no_list():
    with pytest.raises(EditMarkError, match="`tags`"):
        card.compose("---\ntags: 5\n---\nText", None)
