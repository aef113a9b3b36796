from editmark_hf.scheme import store


def test_the_store_finds_a_key_by_fingerprint(key, home):
    assert store.store_key(key).parent == home
    assert store.resolve_key(key.fingerprint[:6]) == key
