import pytest

from editmark_hf import EditMarkError, verify


@pytest.mark.parametrize("ask", [lambda prompt: None, lambda prompt: {}[prompt], "http://127.0.0.1"])
def test_a_broken_ask_is_an_error(key, ask):
    with pytest.raises(EditMarkError, match="`ask`") as caught:
        verify(ask, key)
    assert key.questions()[0].prompt[:20] not in str(caught.value)
