import pytest

from editmark_hf import EditMarkError, EditMarkWarning, issue_copies
from editmark_hf.buyers import ledger, names
from editmark_hf.buyers.reading import read_names
from editmark_hf.io import homoglyphs

NAMES = ["Acme, Inc.", "株式会社", "Zoë O'Neil"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".txt", "Acme, Inc.\0\n\n  株式会社 \nZoë O'Neil"),
        (".txt", "Buyers\n======\n\ufeffAcme, Inc.\n株式会社\u200b\nZoë O'Neil"),
        (".txt", "# Spring sale\nList of companies, 2026:\nName\nAcme, Inc.\n株式会社\nZoë O'Neil"),
        (".txt", "Company\tSeats\nAcme, Inc.\t4\n株式会社\t5\nZoë O'Neil\t6\n"),
        (".txt", "| Buyer | Seats |\n|---|--:|\n| Acme, Inc. | 4 |\n| 株式会社 | 5 |\n| Zoë O'Neil | 6 |\n"),
        (".csv", '"Acme, Inc."\n株式会社\nZoë O\'Neil\n'),
        (".csv", '```csv\nName\n"Acme, Inc."\n株式会社\nZoë O\'Neil\n```\n'),
        (".csv", 'Name\n"Acme, Inc."\n株式会社\nZoë O\'Neil\n'),
        (".csv", 'id,Buyer,email\n1,"Acme, Inc.",a@x\n,,\n2,株式会社,b@x\n3, Zoë O\'Neil ,c@x\n'),
        (".csv", "sep=;\nBuyers;\nid;customer_name\n1;Acme, Inc.\n2;株式会社\n3;Zoë O'Neil\n"),
        (".tsv", "company\tseats\nAcme, Inc.\t4\n株式会社\t5\nZoë O'Neil\t6\n"),
    ],
)
def test_lists_as_people_save_them(tmp_path, suffix, text, encoding):
    path = tmp_path / f"buyers{suffix}"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert list(names.collect(read_names(path), strict=True).values()) == NAMES


def test_what_is_ambiguous_is_asked_about(tmp_path):
    path = tmp_path / "buyers.csv"
    path.write_bytes("id,who\n1,Zoë\n".encode("cp1252"))
    with pytest.raises(EditMarkError, match="UTF-8"):
        read_names(path)
    with pytest.raises(EditMarkError, match="which column"):
        read_names(path, encoding="cp1252")
    with pytest.raises(EditMarkError, match="no encoding named"):
        read_names(path, encoding="base64")
    assert read_names(path, "Who", "cp1252") == ["Zoë"]
    path.write_text("name\nAcme, Inc.\n")
    with pytest.raises(EditMarkError, match="more cells"):
        read_names(path)


def test_duplicates_and_homoglyphs_are_pointed_out():
    with pytest.warns(EditMarkWarning, match="Duplicate"):
        assert list(names.collect(["Zoë", "Zoe\u0308 "], strict=True).values()) == ["Zoë"]
    for variant in ("ACME Corp", "Acme  Corp", "AcmeCorp", "Acme\u00a0Corp"):
        with pytest.raises(EditMarkError, match="case or spacing"):
            names.collect(["Acme Corp", variant], strict=True)


@pytest.mark.parametrize("bad", [[], [" "], [None], 7])
def test_bad_lists(bad):
    with pytest.raises(EditMarkError, match="buyer"):
        names.collect(bad, strict=True)


@pytest.mark.parametrize(
    "row", ["Globex\tAna\t4", "7\tGlobex", "Globex,ana@globex.example", "Globex;Ana;4", "Globex,4,2026-01-02"]
)
def test_a_whole_row_is_no_name(tmp_path, row):
    (tmp_path / "buyers.txt").write_text(f"Acme\n\n{row}\n")
    with pytest.raises(EditMarkError, match=r"Line 3 .* whole row"):
        read_names(tmp_path / "buyers.txt")


@pytest.mark.parametrize(
    "first",
    [
        "Buyer 1",
        "The Name Company Ltd",
        "ana@globex.example",
        "Smith, Jones & Co., Ltd.",
        "Acme, Company",
        "The Company",
    ],
)
def test_a_first_name_is_no_header(tmp_path, first):
    (tmp_path / "buyers.txt").write_text(f"{first}\nInitech\n")
    assert read_names(tmp_path / "buyers.txt") == [first, "Initech"]


@pytest.mark.parametrize(
    "name",
    [
        *(f"Glo{char}bex" for char in "\u200c\u200d\u200b\u2060\u034f\ufe0f\u202e\u3164\u2800\U000e0041\x1b"),
        *("Glоbex", "Glοbex", "ɡlobex", "Асе Ltd", "Сбеpбанк", "Globex\u200d", "ب\u200c\u200cب"),
    ],
)
def test_a_new_name_holds_nothing_unseen_and_an_issued_one_stays(key, home, name):
    buyers = names.collect([name], strict=True)
    with pytest.raises(EditMarkError, match=r"<U\+[0-9A-F]+>.* holds U\+"):
        ledger.require_distinct_names(key, buyers)
    ledger.record(key, ledger.Entry(name, "2026-01-02T03:04:05Z", "patch", "0" * 64))
    ledger.require_distinct_names(key, buyers)
    assert homoglyphs.reveal(name) != name


@pytest.mark.parametrize(
    "name",
    [
        *NAMES,
        "علی\u200cرضا",
        "ශ්\u200dරී",
        "क्\u200cष",
        "Сбербанк",
        "Роса Хутор",
        "ООО Acme",
        "Яndex",
        "μTorrent",
        "Işık",
        "Acme\nEurope",
        "Ｘ社",
        "👩\u200d💻 Co",
        "Acme\u00a0Corp",
    ],
)
def test_a_name_that_needs_its_characters_is_taken(name):
    assert homoglyphs.suspicious_characters(name) == []


def test_a_joiner_is_shown_even_where_it_is_needed():
    assert homoglyphs.reveal("क्\u200cष") == "क्\u200cष (क्<U+200C>ष)"


def test_both_ways_of_issuing_refuse_before_any_model_is_touched(key, run, tmp_path):
    code, _, err = run(
        "issue", "no/model", tmp_path / "out", "--buyer", "Glo\u200dbex", "--key", key.save(tmp_path / "key")
    )
    assert (code, "U+200D ZERO WIDTH JOINER" in err) == (2, True)
    with pytest.raises(EditMarkError, match="ZERO WIDTH JOINER"):
        issue_copies(None, None, key, ["Glo\u200dbex"], tmp_path / "out")
