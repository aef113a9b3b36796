import pytest

from editmark_hf import push_to_hub


@pytest.fixture
def push(marked, hub):
    return lambda **options: push_to_hub(marked.model, marked.tokenizer, "org/model", marked.result.key_path, **options)
