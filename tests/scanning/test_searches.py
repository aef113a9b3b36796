import json

import pytest

from editmark_hf import EditMarkError, scan
from editmark_hf.scanning import tree
from tests.support import repos
from tests.support.hub import TOKEN
from tests.support.loopback import serve

BASE = "acme/base"


@pytest.fixture
def family(hub, key):
    hub.create(BASE, repos.files(0, key)).tags = ("base_model:b/merge",)  # A circle.
    for downloads, (name, parents) in enumerate(
        {
            "c/gguf": ["b/merge"],
            "b/merge": ["acme/chat", "other/model"],
            "d/lora": [BASE],
            "d/merged-lora": ["d/lora"],
            "acme/chat": [BASE],
            "other/child": ["other/model"],
        }.items()
    ):
        repos.derive(hub, name, parents, repos.files(1, key)).downloads = downloads


def paths(key, **search):
    return {row.repo: row.path for row in scan(None, key, **search)}


def test_every_generation_with_its_path(family, key):
    assert paths(key, base_model=f"https://huggingface.co/{BASE}") == {
        "acme/chat": (BASE, "acme/chat"),
        "b/merge": (BASE, "acme/chat", "b/merge"),
        "c/gguf": (BASE, "acme/chat", "b/merge", "c/gguf"),
        "d/lora": (BASE, "d/lora"),
        "d/merged-lora": (BASE, "d/lora", "d/merged-lora"),
    }


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({"exclude": "ACME"}, "b/merge c/gguf d/lora d/merged-lora"),
        ({"exclude": ["acme/chat", "d/*lora"]}, "b/merge c/gguf"),
        ({"author": "c"}, "c/gguf"),
        ({"search": "merge", "limit": 1}, "d/merged-lora"),
        ({"limit": 2}, "acme/chat d/lora"),
        (
            {"base_model": ["d/lora", "other/model"], "exclude": "acme"},
            "b/merge c/gguf d/lora d/merged-lora other/child",
        ),
    ],
)
def test_narrowing_and_leaving_out(family, key, options, found):
    assert sorted(paths(key, **{"base_model": BASE} | options)) == found.split()


@pytest.mark.parametrize("options", [{"base_model": 3}, {"like": [None]}, {"base_model": "a b/c?"}, {"limit": 0}])
def test_bad_searches(hub, key, options):
    with pytest.raises(EditMarkError, match=next(iter(options))):
        scan(None, key, **options)
    assert not hub.requests


@pytest.fixture
def large_tree(hub, key):
    """160 repos in 40 families, last changed long ago."""
    hub.page_size = 1000
    content = repos.files(0)
    for number in range(160):
        parent = BASE if number < 40 else f"user/{number % 40}"
        repos.derive(hub, f"user/{number}", [parent], content).modified = 0
    assert len(scan(None, key, base_model=BASE)) == 160
    hub.calls.clear()


def test_a_large_tree_is_kept_up_from_the_hubs_changes(large_tree, hub, key):
    assert (len(scan(None, key, base_model=BASE, new=True)), dict(hub.calls)) == (0, {"api": 17})
    repos.derive(hub, "thief/child", ["user/159"], repos.files(1, key))
    repos.derive(hub, "thief/grandchild", ["thief/child"], repos.files(2, key))
    hub.repos["user/158"].commit(repos.files(3, key))
    found = scan(None, key, base_model=BASE, new=True)
    assert sorted(found.detected) == ["thief/child", "thief/grandchild", "user/158"]
    assert hub.calls["api"] < 50


@pytest.mark.slow
def test_what_the_changes_dont_show_is_found_within_four_weeks(large_tree, hub, key, monkeypatch):
    repos.derive(hub, "thief/was-private", ["user/159"], repos.files(1, key)).modified = -1
    hub.page_size = 100
    assert not scan(None, key, base_model=BASE, new=True)
    later = tree.time() + 28 * 86_400
    monkeypatch.setattr(tree, "time", lambda: later)
    assert scan(None, key, base_model=BASE, new=True).detected == ["thief/was-private"]


def test_a_hub_that_cant_list_its_changes_gets_the_whole_walk(large_tree, hub, key):
    repos.derive(hub, "thief/child", ["user/159"], repos.files(1, key))
    hub.fault = lambda request: "sort=lastModified" in request.target and (200, [{"id": "user/1"}])
    assert scan(None, key, base_model=BASE, new=True).detected == ["thief/child"]


def safetensors(kind, **parameters):
    return {
        "config": {"model_type": kind},
        "safetensors": {"parameters": parameters, "total": sum(parameters.values())},
    }


def test_lookalikes(hub, key):
    billion = 10**9
    alike = {
        "a/renamed": safetensors("mistral", BF16=8 * billion),
        "a/untied": safetensors("mistral", F32=9 * billion),
        "a/gguf": {"gguf": {"architecture": "llama", "total": 7 * billion}},
        "a/gptq": safetensors("mistral", I32=billion * 7 // 8, F16=billion),
        "a/own-architecture": safetensors("mine", BF16=8 * billion + 5),
        "a/no-config": {"safetensors": {"parameters": {}, "total": 9 * billion}},
    }
    unlike = {
        BASE: safetensors("mistral", BF16=8 * billion),
        "b/small": safetensors("mistral", BF16=billion),
        "b/large": safetensors("mistral", BF16=70 * billion),
        "b/qwen": safetensors("qwen3", BF16=7 * billion),
        "b/silent": {},
        "b/odd": {"config": [], "gguf": {"architecture": 3, "total": 2 * billion}},
    }
    content = repos.files(0)
    for name, described in (alike | unlike).items():
        repo = hub.create(name, content)
        repo.described = described
        repo.tags = tuple(dict(described.get("config", {})).values())
    assert sorted(paths(key, like=BASE)) == sorted(alike)
    repos.derive(hub, "c/lora", [BASE], content)
    assert sorted(paths(key, like=BASE, base_model=BASE, search="r")) == [
        "a/own-architecture",
        "a/renamed",
        "c/lora",
    ]


def test_like_a_folder(hub, sealed):
    total = sum(tensor.numel() for tensor in sealed.model.parameters())
    kind = json.loads((sealed.folder / "config.json").read_text())["model_type"]
    hub.host("thief/untagged", sealed.folder).described = safetensors(kind, F32=int(1.1 * total))
    hub.host("other/model", sealed.folder).described = safetensors("qwen3", F32=int(1.1 * total))
    assert [row.repo for row in scan(None, sealed.key, like=sealed.folder)] == ["thief/untagged"]


def test_the_token_doesnt_follow_a_page_to_another_host(hub, key):
    hub.create("a/b", repos.files(0))
    with serve(lambda request: (200, [{"id": "a/b"}])) as other:
        hub.fault = lambda request: request.path == "/api/models" and (200, [], {"Link": f'<{other.url}>; rel="next"'})
        assert len(scan(None, key, author="a")) == 1
    assert (TOKEN.encode() in hub.requests[0].raw, TOKEN.encode() in other.requests[0].raw) == (True, False)
