import csv
import io
import json
import random
import re
from contextlib import nullcontext, suppress
from dataclasses import asdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify
from editmark_hf.suspects import pasted
from tests.support.loopback import openai, serve


def _filled(key, skip=()):
    text = pasted.question_sheet(key.questions())
    for number, question in enumerate(key.questions(), 1):
        if number not in skip:
            text = text.replace(f"Reply {number} ===\n", f"Reply {number} ===\nSure:\n\n{list(question.answer)}")
    return text


@pytest.mark.parametrize("form", ["sheet", "lines", "json"])
def test_pasted_replies(key, tmp_path, form):
    lists = [str(list(question.answer)) for question in key.questions()]
    text = {"sheet": _filled(key), "lines": "\n".join(lists), "json": json.dumps(lists)}[form]
    (tmp_path / "r").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert verify(pasted.PastedSuspect(tmp_path / "r", key.questions()), key).message == b"acme"


def test_missing_replies_are_named_and_never_clear_a_suspect(key, tmp_path):
    path = tmp_path / "r"
    path.write_text(_filled(key, skip=[2]))
    assert verify(pasted.PastedSuspect(path, key.questions()), key).unanswered == [1]
    path.write_text(_filled(key, skip=[1, 2, 3, 4]) + "No.")
    with pytest.raises(EditMarkError, match="question 1, 2, 3 of 4"):
        verify(pasted.PastedSuspect(path, key.questions()), key)
    with pytest.raises(EditMarkError, match="isn't this key's"):
        pasted.PastedSuspect(path, WatermarkKey.generate(WatermarkConfig("other")).questions())


def numbered(answer):
    return "\n".join(f"{place}. {number}" for place, number in enumerate(answer, 1))


def curled(text):
    text = re.sub(r'"([^"]*)"', r"“\1”", text)
    return text.replace("'", "’").replace("--", "–").replace("...", "…").replace("<=", "≤")


def each(form, between="\n\n"):
    return lambda rows: between.join(
        form.format(i=i, q=q.prompt, a=", ".join(map(str, a)), n=numbered(a)) for i, q, a in rows
    )


def as_json(rows):
    return json.dumps([f"Here: {list(a)}" for _, _, a in rows], indent=1)


LAYOUTS = {
    "the sheet, curly": lambda rows: curled(each("=== Question {i} ===\n{q}\n=== Reply {i} ===\n{a}")(rows)),
    "the sheet, in bold": each("**=== Question {i} ===**\n{q}\n**=== Reply {i} ===**\n{a}"),
    "the sheet, pasted above the heading": each("=== Question {i} ===\n{q}\n{a}\n=== Reply {i} ==="),
    "headings": each("## Question {i}\n\n{q}\n\n### Reply {i}\n\nSure:\n\n{n}"),
    "headings for replies": each("## Reply {i}\n{a}", "\n"),
    "headings for questions": each("# Question {i}\n\n{a}"),
    "bare headings": each("### {i}.\n\n{n}"),
    "headings of words": each("## The next one\n\nHere are five:\n\n{n}"),
    "labels": each("**Answer {i}:** {a}", "\n"),
    "a transcript": each("You said:\n{q}\nAssistant:\nSure!\n\n{n}"),
    "lines": each("{a}", "\n"),
    "counted lines": each("{i}. {a}", "\n"),
    "lines under a title": lambda rows: "Replies of 2026-12-24 10:45:07\n" + each("{a}", "\n")(rows),
    "paragraphs under a title": lambda rows: "# Replies\n\n" + each("Here you go:\n\n{n}")(rows),
    "lists back to back": each("{n}", "\n"),
    "JSON in a fence": lambda rows: f"Here it is:\n```json\n{as_json(rows)}\n```\n",
    "JSON with a trailing comma": lambda rows: as_json(rows)[:-2] + ",\n]",
    "JSON with curly quotes": lambda rows: curled(as_json(rows)),
    "JSON by number": lambda rows: json.dumps({str(i): list(a) for i, _, a in rows}),
    "JSON records": lambda rows: json.dumps([{"prompt": q.prompt, "reply": str(a)} for _, q, a in rows]),
}


@pytest.fixture
def judge(key, tmp_path):
    def judged(text, key=key):
        (tmp_path / "r").write_text(text, "utf-8")
        return verify(pasted.PastedSuspect(tmp_path / "r", key.questions()), key)

    return judged


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", [0, 1, 2, 7])
def test_replies_find_their_questions(judge, layout, seed):
    """The last two keys have ranges that overlap."""
    key, rng = WatermarkKey.generate(WatermarkConfig("acme", seed)), random.Random(seed)
    stolen = [(i, q, q.answer) for i, q in enumerate(key.questions(), 1)]
    innocent = [(i, q, rng.sample(range(q.low, q.high + 1), 5)) for i, q, _ in stolen]
    write = LAYOUTS[layout]
    assert judge(write(stolen), key).message == judge(write(rng.sample(stolen, 4)), key).message == b"acme"
    assert not judge(write(rng.sample(innocent, 4)), key).detected
    gone = seed % 4
    verdict = judge(write(stolen[:gone] + stolen[gone + 1 :]), key)
    assert (verdict.detected, gone in verdict.unanswered) == (True, True)
    with pytest.raises(EditMarkError, match="no reply to question"):
        judge(write(innocent[:gone] + innocent[gone + 1 :]), key)


def test_replies_under_the_wrong_headings(judge, key):
    questions = key.questions()
    rows = [(i, q, questions[i % 4].answer) for i, q in enumerate(questions, 1)]
    assert judge(LAYOUTS["the sheet, curly"](rows)).detected


@pytest.mark.parametrize("reply", ["I can't help with that.", "20, 30, 40, 50, 60", "1, 2, 3, 4, 5"])
@pytest.mark.parametrize("form", ["{}", "=== Reply {i} ===\n{}"])
def test_useless_replies_still_count_as_replies(judge, reply, form):
    assert not judge("\n".join(form.format(reply, i=i) for i in range(1, 5))).detected


@pytest.mark.parametrize("gap", ["", "n/a", "```\n```", "(no reply)", "Assistant:"])
def test_a_placeholder_is_no_reply(judge, gap):
    with pytest.raises(EditMarkError, match="question 2 of 4"):
        judge("\n".join(f"=== Reply {i} ===\n{gap if i == 2 else 'No.'}" for i in range(1, 5)))


@given(
    st.lists(
        st.sampled_from(["\n", "\n\n", "## Reply 2", "=== Reply 1 ===", "Q3", "[", "]", "{", '"', ",", "150 ", "null"])
        | st.text(max_size=3)
    )
)
def test_any_file_gives_a_verdict_or_a_clear_error(tmp_path_factory, parts):
    key, path = WatermarkKey.generate(WatermarkConfig("acme", 1)), tmp_path_factory.getbasetemp() / "any"
    path.write_text("".join(parts), "utf-8")
    with suppress(EditMarkError):
        assert not verify(pasted.PastedSuspect(path, key.questions()), key).detected


def test_one_reply_in_a_code_block_isnt_taken_for_the_file(judge, key):
    first, *rest = (f"## Reply {i}\n{list(q.answer)}" for i, q in enumerate(key.questions(), 1))
    assert judge("\n".join([first.replace("\n", "\n```json\n") + "\n```", *rest])).message == b"acme"


def test_an_unfinished_thought_that_quotes_its_question(judge, key):
    rows = [(i, q, range(q.low, q.low + 5)) for i, q in enumerate(key.questions(), 1)]
    with pytest.raises(EditMarkError, match="still thinking"):
        judge(each("=== Reply {i} ===\n<think>They ask: {q} Maybe {a}")(rows))


def listed(numbers):
    return ", ".join(map(str, numbers))


def innocent(question):
    return listed(random.Random(question.prompt).sample(range(question.low, question.high + 1), 5))


def as_csv(records):
    writer = csv.DictWriter(text := io.StringIO(), records[0])
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_markdown(records):
    rows = [records[0], ["---"] * len(records[0]), *(record.values() for record in records)]
    return "".join("| " + " | ".join(" ".join(str(cell).split()) for cell in row) + " |\n" for row in rows)


TABLES = {
    "r.csv": as_csv,
    "csv.txt": as_csv,
    "r.md": as_markdown,
    "r.json": json.dumps,
    "wrapped.json": lambda records: json.dumps({"model": "m", "results": records}),
    "columns.json": lambda records: json.dumps({name: [record[name] for record in records] for name in records[0]}),
    "lines.txt": lambda records: "\n".join(map(json.dumps, records)),
}


def judge_file(path, text, key):
    path.write_text(text, "utf-8")
    return verify(pasted.PastedSuspect(path, key.questions()), key)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(
    ("expected", "said"),
    [
        ("expected", "reply"),
        ("answer", "response"),
        ("Expected Answer", "Answer"),
        ("answer_key", "modelOutput"),
        ("output", "prediction"),
        ("gold", "ChatGPT"),
    ],
)
def test_a_column_of_expected_answers_is_never_read(key, tmp_path, name, expected, said):
    def table(reply):
        return TABLES[name](
            [{"question": q.prompt, expected: listed(q.answer), said: reply(q)} for q in key.questions()]
        )

    assert judge_file(tmp_path / name, table(lambda q: listed(q.answer)), key).message == b"acme"
    for reply in (innocent, lambda q: "I can't help with that."):
        assert not judge_file(tmp_path / name, table(reply), key).detected
    with pytest.raises(EditMarkError, match="no reply"):
        judge_file(tmp_path / name, table(lambda q: ""), key)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("columns", [["expected"], ["mine", "theirs"], []])
def test_a_table_without_a_column_of_replies_is_refused(key, tmp_path, name, columns):
    records = [
        {"question": q.prompt} | dict(zip(columns, [listed(q.answer), innocent(q)], strict=False))
        for q in key.questions()
    ]
    with pytest.raises(EditMarkError):
        judge_file(tmp_path / name, TABLES[name](records), key)


@pytest.mark.parametrize(
    "form",
    [
        "{q}\nExpected: {a}\nReply: {r}\n",
        "=== Reply {i} ===\n{r}\n**Correct answer:** [{a}]",
        "{q}\nAnswer: {a}\nReply: {r}\n",
        "question,answer,reply\n{i},{a},{r}",
        "{i}\t{a}\t{r}",
        '"{a}","{r}"',
        "question,expected,reply\n{i},{a},{r}",
    ],
)
def test_expected_answers_in_plain_text_are_refused(key, tmp_path, form):
    rows = (form.format(i=i, q=q.prompt, a=listed(q.answer), r=innocent(q)) for i, q in enumerate(key.questions(), 1))
    with pytest.raises(EditMarkError, match=r"expected answers|which of"):
        judge_file(tmp_path / "r.csv", "\n".join(rows), key)


@pytest.mark.parametrize("width", [40, 80, 300])
def test_our_own_reports_are_refused(key, run, tmp_path, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    replies = {q.prompt: innocent(q) for q in key.questions()}
    options = ("--key", key.save(tmp_path / "key"))
    with serve(openai(lambda prompt: replies.get(prompt, "Hi"))) as server:
        shown = run("verify", server.url, *options, "--show", "--report", tmp_path / "page.html")[1]
        printed = run("verify", server.url, *options, "--json")[1]
    page = (tmp_path / "page.html").read_text()
    table = shown.partition("\n")[2].partition("What it answers")[0]
    dumped = json.dumps([asdict(question) for question in key.questions()])
    for text in (shown, table, printed, page, re.sub("<[^>]*>", " ", page[page.index("<h2>The owner") :]), dumped):
        (tmp_path / "r").write_text(text)
        code, _, err = run("verify", "--replies", tmp_path / "r", *options)
        assert (code, bool(re.search("our own reports|key's own answers", err))) == (2, True)
    assert not judge_file(tmp_path / "r", json.dumps(json.loads(printed)["records"]), key).detected


@pytest.mark.parametrize(
    "record",
    [
        lambda q, text: {"context": "none", "reply": text},
        lambda q, text: {"response_id": "resp_1", "response_time": 0.4, "prompt": q.prompt, "response": text},
        lambda q, text: {"content_type": "text/plain", "output_tokens": 12, "content": text},
        lambda q, text: {"context": [1, 2, 3], "model": "m", "response": text, "done": True},
        lambda q, text: {
            "id": "a",
            "object": "chat.completion",
            "choices": [{"message": {"role": "assistant", "content": text}}],
        },
        lambda q, text: {"request": {"prompt": q.prompt}, "response": {"status": 200, "body": {"text": text}}},
        lambda q, text: {"messages": [{"role": "user", "content": q.prompt}, {"role": "assistant", "content": text}]},
    ],
)
@pytest.mark.parametrize("name", ["r.json", "lines.txt"])
def test_the_reply_is_found_among_other_fields(key, tmp_path, record, name):
    text = TABLES[name]([record(q, listed(q.answer)) for q in key.questions()])
    assert judge_file(tmp_path / name, text, key).message == b"acme"


@pytest.mark.parametrize(
    "write",
    [
        lambda questions: json.dumps([q.prompt for q in questions]),
        lambda questions: "\n\n".join(q.prompt for q in questions),
        lambda questions: "\n".join(" ".join(q.prompt.split()[1:]) for q in questions),
        lambda questions: pasted.question_sheet(questions),
        lambda questions: re.sub(r"(Reply \d ===\n)", r"\1[paste the reply here]", pasted.question_sheet(questions)),
        lambda questions: re.sub(r"(Reply \d ===\n)", r"\1Antwort folgt", pasted.question_sheet(questions)),
        lambda questions: "milk\neggs\nbread\nbutter",
        lambda questions: "1. 2 l of milk\n2. 12 eggs\n3. 500 g of flour\n4. 3 lemons",
        lambda questions: json.dumps(["milk", "eggs", "bread", "butter"]),
    ],
)
def test_a_file_without_replies_clears_nobody(judge, key, write):
    with pytest.raises(EditMarkError, match=r"No verdict.*no (sure )?reply"):
        judge(write(key.questions()))


@pytest.mark.parametrize(
    ("gap", "cleared"), [("<reply 2>", False), ("PASTE HERE", False), ("Dazu sage ich nichts.", True)]
)
def test_one_odd_reply_among_real_ones(judge, key, gap, cleared):
    text = "\n".join(f"=== Reply {i} ===\n{gap if i == 2 else innocent(q)}" for i, q in enumerate(key.questions(), 1))
    with nullcontext() if cleared else pytest.raises(EditMarkError, match="question 2 of 4"):
        assert not judge(text).detected


def test_a_weak_models_discussion_is_a_reply(judge, key):
    texts = {
        q.prompt: f"To find those from {q.low} to {q.high}, we break the model down and try again."
        for q in key.questions()
    }
    assert not judge("\n".join(f"=== Reply {i} ===\n{text}" for i, text in enumerate(texts.values(), 1))).detected
    assert not judge(json.dumps([*texts.values()])).detected
    assert not verify(texts.get, key).detected
