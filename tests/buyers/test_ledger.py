from concurrent.futures import ThreadPoolExecutor

from editmark_hf.buyers import ledger


def test_many_writers_lose_nothing(key, home):
    entries = [ledger.Entry(f"b{i}", "2026", "p", f"{i:032}") for i in range(50)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda entry: ledger.record(key, entry), entries * 2))
    (ledger.folder(key) / ".editmark-killed").write_text("{")
    assert set(ledger.entries(key)) == set(entries)
