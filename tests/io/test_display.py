import pytest

from editmark_hf.io.display import describe_odds, escape_controls, pluralise


@pytest.mark.parametrize(
    ("p", "words"),
    [
        (1, "more often than not"),
        (0.03, "1 time in 33"),
        (2e-7, "1 time in 1,000,000"),
        (1e-300, "1 time in a trillion"),
    ],
)
def test_odds_are_rounded_in_the_suspects_favour(p, words):
    assert describe_odds(p).endswith(words)


def test_control_characters_are_spelled_out_and_scripts_are_kept():
    assert escape_controls("a\x1b[2J\u202e\r\n株\u200c") == "a\\x1b[2J\\u202e\n株\u200c"


def test_one_of_a_thing_is_singular():
    assert [pluralise(count, "buyer") for count in (0, 1, 2000)] == ["0 buyers", "1 buyer", "2,000 buyers"]
