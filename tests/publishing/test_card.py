import pytest
import yaml

from editmark_hf import EditMarkError
from editmark_hf.publishing import card

RESULTS = """\
model-index:  # Two models, and a result that the Hub's client can't parse.
- name: a
  results:
  - task: {type: text-generation}
    metrics: [{type: acc, value: 0.50}]
- name: b
  results: []
"""


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "tags:\n- x\n- 'a: b'\n"),
        ("tags:\n  - x  # ours\n", "tags:\n  - x  # ours\n  - 'a: b'\n"),
        ("tags: [x]\n", "tags: [x, 'a: b']\n"),
        ("tags: []\n", "tags: [x, 'a: b']\n"),
        ("tags:\n", "tags: [x, 'a: b']\n"),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_tags_change_nothing_else(before, after, ending):
    old, new = (f"---\n{RESULTS}{tags}---\n# Ours\n\n---\n".replace("\n", ending) for tags in (before, after))
    assert card.compose(old, None, ["x", "a: b"]) == new
    assert card.compose(new, None, ["x"]) == new


def test_a_card_without_metadata_gains_some_and_an_odd_one_is_refused():
    assert yaml.safe_load(card.compose("# Ours\n", None, ["x"]).split("---")[1]) == {"tags": ["x"]}
    with pytest.raises(EditMarkError, match="Add them to the card yourself"):
        card.compose("---\nlanguage: &same [en]\ntags: *same\n---\n", None, ["x"])
