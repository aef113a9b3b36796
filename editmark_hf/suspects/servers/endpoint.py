"""The server at a URL as a suspect: each of its models, in whichever dialects it speaks."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

from ...config import require_int
from ...errors import EditMarkError
from ...io.display import join_names, one_line
from ...io.records import Passage
from ...scheme.generator import Question
from ..base import Ranks, Reply, Suspect, SuspectInfo, option_flags
from ..options import MAX_MODELS, REPLY_TOKENS, ServerOptions
from . import asking, dialects, logprobs
from .asking import ask_concurrently, complete_reply
from .dialects import DIALECTS, DIALECTS_BY_MODE, Fields
from .route import NoModelError, NoRouteError, NotGenerativeError, Route, Send
from .transport import Response, Server, parse_url

_NOT_GENERATIVE = re.compile(r"embed|rerank|whisper|\btts\b|dall-e|moderation", re.I)
# A snapshot's date or number, as in gpt-4o-2024-08-06, gpt-4-0125-preview or gemini-2.0-flash-001.
_SNAPSHOT = re.compile(r"[-@](\d{4}-\d\d-\d\d|\d\d-20\d\d|\d{8}|\d{4}|0\d\d)(?=$|[-:])")
# What an alias adds to a model's name, and OpenRouter's suffixes, which only choose how a request is routed.
_ALIAS = re.compile(r"([-:@]latest|-0|:(nitro|floor|online|exacto|free|extended))+$")


def _is_alias(asked: str, answered: str) -> bool:
    """Say whether the name that was asked for stands for the one that answered. One snapshot is never another."""
    bare = answered.removesuffix(":latest")
    return not {asked, _ALIAS.sub("", asked)}.isdisjoint({answered, bare, _SNAPSHOT.sub("", bare)})


@dataclass(frozen=True, repr=False)
class _ModelList:
    """The models that a server lists."""

    roots: dict[str, str] = field(default_factory=dict)  # By each model's name: what it is an alias of, or itself.
    base: str | None = None  # The API's root, where the list showed it.
    failure: str = ""

    def is_substitute(self, asked: str, answered: str | None) -> bool:
        """Say whether another listed model answered for the one that was named. An unlisted name may be any alias."""
        if answered not in self.roots or _is_alias(asked, answered):
            return False
        return self.roots[answered] != self.roots.get(asked)


def _may_generate(model: str) -> bool:
    return not _NOT_GENERATIVE.search(model)


def _list_models(send: Send, bases: Sequence[str], api_key: str | None) -> _ModelList:
    """List a server's models through OpenAI's, Anthropic's or Ollama's route."""
    try:
        for base in bases:
            response = send(base + "/models", None, {})
            if response.status in (400, 401, 403):
                response = send(base + "/models", None, DIALECTS["messages"].headers(api_key))
            with suppress(KeyError, TypeError, AttributeError):
                listed = response.json()["data"]
                return _ModelList({str(one["id"]): str(one.get("root") or one["id"]) for one in listed}, base)
        with suppress(KeyError, TypeError):
            listed = send(dialects.ollama_root(bases) + "/api/tags", None, {}).json()["models"]
            return _ModelList({str(one["name"]): str(one["name"]) for one in listed})
    except EditMarkError as error:  # Only asking shows whether the other routes fail too.
        return _ModelList(failure=str(error))
    return _ModelList()


_ENDING = re.compile(r"(/chat/completions|/completions|/generate|/messages|/models|(?<=/api)/(chat|tags))?/*$")


class EndpointSuspect(Suspect):
    """Finds the models, the routes and the parameters that a server takes, as it asks."""

    evidence_kinds = ("replies", "likelihoods")
    batch_size = asking.PASSAGE_BATCH

    def __init__(self, url: str, options: ServerOptions) -> None:
        route = options.route
        self._limit = REPLY_TOKENS if options.max_tokens is None else options.max_tokens
        if route is not None and route not in DIALECTS:
            raise EditMarkError(f"`route` is {route!r}. Use one of {', '.join(DIALECTS)}, or leave it out.")
        require_int("max_tokens", self._limit, 1, 100_000)
        self._url = parse_url(url)
        self._server = Server(options.api_key, options.timeout, options.retries)
        # A URL's user name, password and query may be credentials.
        self._options = options
        self.name = str(self._url.copy_with(userinfo=b"", query=None, fragment=None))
        base = _ENDING.sub("", self._url.path, count=1)
        given = self._url.path.rstrip("/")
        self._bases = [base] if base.endswith("/v1") else [base + "/v1", base]
        preferred = [
            sorted(names, key=lambda name: not given.endswith(DIALECTS[name].path)) for names in DIALECTS_BY_MODE
        ]
        self._families = [[route]] if route else preferred
        self._routes: dict[str, Route] = {}  # By mode.
        self._sampling_routes: dict[str, Route] = {}  # The same, set to sample.
        self._asked: set[str] = set()  # Modes.
        self._refusals: dict[str | None, list[NoRouteError]] = defaultdict(list)  # By model.
        self._down: EditMarkError | None = None
        self.passage_tokens = self._limit

    def _send(self, path: str, body: Fields | None, headers: dict[str, str]) -> Response:
        return self._server.send(self._url.copy_with(path=path or "/"), body, headers)

    @cached_property
    def _model_list(self) -> _ModelList:
        listed = _list_models(self._send, self._bases, self._server.api_key)
        self._bases = self._bases if listed.base is None else [listed.base]
        return listed

    @cached_property
    def _models(self) -> list[str | None]:
        """The models to ask. None stands for whichever answers when no name is given."""
        if self._options.model is not None:
            return [self._options.model]
        names = sorted(self._model_list.roots, key=lambda name: not _may_generate(name))
        return [*names] if len(names) == 1 else [*names[:MAX_MODELS], None]

    @cached_property
    def _plan(self) -> dict[str, tuple[str | None, list[str]]]:
        """Each mode's model, and the dialects to choose from. All models are asked in one mode before the next."""
        several = len(self._models) > 1
        return {
            f"{names[0]} {index}": (model, names)
            for names in self._families
            for index, model in enumerate(self._models)
            if not (several and model) or DIALECTS[names[0]].names_model
        }

    @property
    def modes(self) -> Sequence[str]:
        return list(self._plan)

    def related_modes(self, mode: str) -> Sequence[str]:
        alike = [other for other, (_, names) in self._plan.items() if names == self._plan[mode][1]]
        return sorted(alike, key=lambda other: other != mode)

    def _try_route(self, model: str | None, name: str) -> Route | None:
        """Return a working route in one dialect, or record why there is none."""
        dialect = DIALECTS[name]
        headers = DIALECTS[name].headers(self._server.api_key)
        for path in dialect.paths(self._bases):
            route = Route(self._send, name, dialect, path, model, headers, self._options.retries)
            try:
                route.greet()
                return route
            except NoRouteError as error:
                self._refusals[model].append(error)
        return None

    def _find_route(self, model: str | None, names: Sequence[str]) -> Route | None:
        """Return a route in the first of these dialects that works, or in the one that it says is better."""
        for name in names:
            if route := self._try_route(model, name):
                better = route.better and route.better in names and self._try_route(model, route.better)
                return better or route
        return None

    def _answers_by_name(self) -> bool:
        """Say whether every listed model is asked by name, so that the default one needn't be."""
        return len(self._model_list.roots) <= MAX_MODELS and any(route.model for route in self._routes.values())

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply] | None:
        model, names = self._plan[mode]
        self._asked.add(mode)
        if self._down:
            return [self._down] * len(questions)
        if model is None and self._answers_by_name():  # The default is one of them.
            return None
        try:
            route = self._routes.get(mode) or self._find_route(model, names)
        except EditMarkError as error:
            # Two routes that fail alike mean the whole server, so the others needn't be waited for.
            self._down = error if not self._options.model and str(error) == self._model_list.failure else None
            others = " To judge by one route alone, name it with `route`." if self._routes else ""
            return [EditMarkError(f"{error}{others}")] * len(questions)
        if route is None:
            return None
        self._routes[mode] = route
        replies = ask_concurrently(partial(complete_reply, route.complete, self._limit, route.dialect.chat), questions)
        if all(reply == "" for reply in replies):
            # A chat model may well have nothing to add to raw text. But some mode must have given words.
            if route.dialect.chat or not any(other.model == model for w, other in self._routes.items() if w != mode):
                return [EditMarkError("The server's replies are all empty. Check the server.")] * len(questions)
        return replies

    def ranks(self, questions: Sequence[Question], mode: str, feed: bool) -> Ranks | None:
        model, names = self._plan[mode]
        if mode not in self._asked and not (model is None and self._answers_by_name()):
            self._asked.add(mode)
            if found := self._find_route(model, names):
                self._routes[mode] = found
        if not (route := self._routes.get(mode)) or not route.top_logprobs:
            return None

        def rank_one(question: Question) -> list[int]:
            answer_tokens = question.count * (len(str(question.high)) + 2)  # Enough for a whole answer.
            return logprobs.rank_answer(
                question, lambda s: route.logprobs_along(question.prompt, s, 2 if s else answer_tokens), feed
            )

        ranks = ask_concurrently(rank_one, questions)
        for failure in (rank for rank in ranks if isinstance(rank, EditMarkError)):
            raise failure
        return [rank for rank in ranks if isinstance(rank, list)]

    def writing_modes(self) -> Sequence[str]:
        for mode, (model, names) in self._plan.items():
            found = any(route.model == model for route in self._sampling_routes.values())
            if found or (model is None and self._answers_by_name()):
                continue
            if route := self._routes.get(mode) or self._find_route(model, names):
                self._routes[mode] = route
                self._sampling_routes[mode] = route.sampling()
        return [mode for mode in self._sampling_routes if self._plan[mode][0] or not self._answers_by_name()]

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage | EditMarkError]:
        route = self._sampling_routes[mode]
        complete = route.complete_with_logprobs if route.top_logprobs else route.complete
        return asking.write_passages(complete, route.dialect.chat, prompts, limit)

    def identity(self, mode: str) -> str:
        route = self._sampling_routes[mode]
        return repr((self.name, self._url.query, route.name, route.model, route.answered_by))

    def describe(self, mode: str) -> SuspectInfo:
        (model, names) = self._plan[mode]
        route = (self._routes if mode in self._asked else self._sampling_routes).get(mode)
        name = f"{self.name} (model {model})" if model else self.name
        arguments = [self.name, *option_flags(self._options)]
        if route is None:
            return SuspectInfo(name, names[0], arguments)
        settings = {"path": route.path or "/", **route.settings(self._limit)}
        if route.answered_by:
            settings["the server's name for the model"] = route.answered_by[:200]
        return SuspectInfo(name, route.name, arguments, settings)

    def _why_not_asked(self, model: str | None) -> str | None:
        """Say why a model couldn't be asked, or another answered for it. Return None if it did answer."""
        routes = [route for route in self._routes.values() if route.model == model]
        refusals = self._refusals[model]
        # A route that takes no name can't stand in for one that refused this name.
        unnamed = model and not any(route.dialect.names_model for route in routes)
        if not routes and not refusals:
            return "It could not be reached. Check the server, and try again."
        if not routes or (unnamed and any(isinstance(refusal, NoModelError) for refusal in refusals)):
            listed = join_names(list(self._model_list.roots), 10)[:400]
            return f"{max(refusals, key=lambda refusal: refusal.rank)}" + (f" It lists: {listed}." if listed else "")
        for route in routes:
            other = route.answered_by
            if model and other and other != model and self._model_list.is_substitute(model, other):
                return f"Asked for {one_line(model)}, it answered with {one_line(other)}. Check `model`."
        return None

    def inconclusive_reason(self) -> str | None:
        if len(self._models) == 1 or not self._routes:
            return self._why_not_asked(self._models[0])
        if (count := len(self._model_list.roots)) > MAX_MODELS:
            return f"It lists {count:,} models, and only {MAX_MODELS} are asked. Name the suspect with `model`."
        for model in filter(None, self._models):
            unfit = not _may_generate(model) or any(isinstance(r, NotGenerativeError) for r in self._refusals[model])
            reached = any(route.model == model for route in self._routes.values())
            if (reached or not unfit) and (cause := self._why_not_asked(model)):
                return f"Its model {one_line(model)} wasn't reached. {cause} To judge one model, name it with `model`."
        return None
