import pytest

from editmark_hf.scanning.repos import read_list


@pytest.mark.parametrize(
    "text",
    [
        "a/b  # Found in May\n\n# Later\n\u201cc/d\u201d",
        'Report\n\nNotes;Repo\n"x; y";a/b\n;c/d\n;Total\n',
        "```csv\nid,model\n1,a/b\n2,c/d\n```",
        "a/b\t12\r\nc/d\t3\r\n",
    ],
)
def test_a_list_however_it_was_written(text, tmp_path):
    (tmp_path / "repos").write_text(text, encoding="utf-8-sig")
    assert read_list(tmp_path / "repos") == ["a/b", "c/d"]
