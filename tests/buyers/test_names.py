import pytest

from editmark_hf import EditMarkError, EditMarkWarning
from editmark_hf.buyers import names

NAMES = ["Acme, Inc.", "株式会社", "Zoë O'Neil"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".txt", "Acme, Inc.\0\n\n  株式会社 \nZoë O'Neil"),
        (".csv", '"Acme, Inc."\n株式会社\nZoë O\'Neil\n'),
        (".csv", 'Name\n"Acme, Inc."\n株式会社\nZoë O\'Neil\n'),
        (".csv", 'id,Buyer,email\n1,"Acme, Inc.",a@x\n,,\n2,株式会社,b@x\n3, Zoë O\'Neil ,c@x\n'),
        (".csv", "sep=;\nBuyers;\nid;customer_name\n1;Acme, Inc.\n2;株式会社\n3;Zoë O'Neil\n"),
        (".tsv", "company\tseats\nAcme, Inc.\t4\n株式会社\t5\nZoë O'Neil\t6\n"),
    ],
)
def test_lists_as_people_save_them(tmp_path, suffix, text, encoding):
    path = tmp_path / f"buyers{suffix}"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert list(names.collect(path, strict=True).values()) == NAMES


def test_what_is_ambiguous_is_asked_about(tmp_path):
    path = tmp_path / "buyers.csv"
    path.write_bytes("id,who\n1,Zoë\n".encode("cp1252"))
    with pytest.raises(EditMarkError, match="UTF-8"):
        names.read_names(path)
    with pytest.raises(EditMarkError, match="which column"):
        names.read_names(path, encoding="cp1252")
    assert names.read_names(path, "Who", "cp1252") == ["Zoë"]
    path.write_text("name\nAcme, Inc.\n")
    with pytest.raises(EditMarkError, match="more cells"):
        names.read_names(path)


def test_duplicates_and_lookalikes_are_pointed_out():
    with pytest.warns(EditMarkWarning, match="Duplicate"):
        assert list(names.collect(["Zoë", "Zoe\u0308 "], strict=True).values()) == ["Zoë"]
    for twin in ("ACME Corp", "Acme  Corp", "AcmeCorp", "Acme\u00a0Corp"):
        with pytest.raises(EditMarkError, match="case or spacing"):
            names.collect(["Acme Corp", twin], strict=True)


@pytest.mark.parametrize("bad", [[], [" "], [None], 7])
def test_bad_lists(bad):
    with pytest.raises(EditMarkError, match="buyer"):
        names.collect(bad, strict=True)
