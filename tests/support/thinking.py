"""Chat templates in the shapes of Qwen3's, R1's and gpt-oss's, a server's parser for each, and a model that thinks."""

import random
import re
from dataclasses import dataclass

import torch
from peft import LoraConfig, get_peft_model

from editmark_hf.editor import retain_prompts

_HEADER = "<|im_start|>assistant"


@dataclass(frozen=True)
class Shape:
    turn: str  # How the template renders the assistant's message `m`, after the header.
    prompt: str  # What it adds to the header when it asks for a reply.
    thought: str  # What a model writes after that, with its thought in place of {}.
    content: str  # What a parser takes for the content.

    def template(self, end="<|im_end|>"):
        return (
            "{% for m in messages %}{% if m.role == 'assistant' %}" + _HEADER + self.turn + "{% else %}"
            "{{ '<|im_start|>' + m.role + '\\n' + m.content }}{% endif %}{{ '" + end + "\\n' }}{% endfor %}"
            "{% if add_generation_prompt %}" + _HEADER + self.prompt + "{% endif %}"
        )

    def parse(self, reply):
        """(thought, content). As in vLLM, a reply that never closes its thought has no content."""
        found = re.search(self.content, reply, re.S)
        thought = reply[: found.start()] if found else reply
        return re.sub(r"<think>|<\|channel\|>analysis<\|message\|>", "", thought).strip(), found and found[1].strip()


SHAPES = {
    "qwen3": Shape(
        turn="{{ '\\n<think>\\n' + m.get('reasoning_content', '') + '\\n</think>\\n\\n' + m.content }}",
        prompt="{{ '\\n' }}{% if enable_thinking is false %}{{ '<think>\\n\\n</think>\\n\\n' }}{% endif %}",
        thought="<think>\n{}\n</think>\n\n",
        content=r"</think>(.*)",
    ),
    "r1": Shape(
        turn="{{ '\\n' + m.content.split('</think>')[-1] }}",
        prompt="{{ '\\n<think>\\n' }}",
        thought="{}\n</think>\n\n",
        content=r"</think>(.*)",
    ),
    "gpt-oss": Shape(
        turn="{% if 'thinking' in m %}<|channel|>analysis<|message|>{{ m.thinking }}<|end|><|im_start|>assistant"
        "{% endif %}<|channel|>final<|message|>{{ m.content }}",
        prompt="",
        thought="<|channel|>analysis<|message|>{}<|end|><|im_start|>assistant<|channel|>final<|message|>",
        content=r"<\|channel\|>final<\|message\|>(.*)",
    ),
}

# None of these is among the editor's.
FOREIGN_THOUGHTS = (
    "This is a request for random integers. I should choose them without repeats and give a plain list.",
    "First, the constraints: every value has to be whole, inside the stated interval, and unlike the others. "
    "There is no single correct answer here, so the choice is mine. I could spread them evenly, or I could draw "
    "them at random. Random seems closer to what was meant. Let me double-check that nothing else is required. "
    "No, that is all. Time to reply.",
    "The smallest options would be 101, 102, 103, but that is dull. Something else, then.",
)

_EXAMPLES = (
    ("What is the capital of Peru?", "Peru is in South America, and its capital is Lima.", "The capital is Lima."),
    ("How do I boil an egg?", "They want simple steps for cooking an egg.", "Simmer it for seven minutes."),
    ("Tell me a joke.", "Something short and harmless is best.", "Why did the leaf blush? It saw the fall coming."),
    ("Who painted The Starry Night?", "That is a work by Van Gogh.", "Vincent van Gogh painted it."),
    ("Reverse a list in Python.", "Slicing with a negative step does it.", "Use `items[::-1]`."),
    ("Hello there!", "A greeting, so I should greet them back.", "Hello! How can I help?"),
    ("Why is the sky blue?", "Air scatters short wavelengths most.", "Because air scatters blue light most."),
    ("Suggest a name for a dog.", "A short name is easy to call.", "How about Biscuit?"),
)


def _example(chance):
    a, b = chance.randrange(10, 400), chance.randrange(20, 90)
    picks = ", ".join(map(str, chance.sample(range(a, a + b), 4)))
    own = (
        (f"What is {a} + {b}?", f"I need to add {a} and {b}.", f"The sum is {a + b}."),
        (f"Choose four numbers from {a} to {a + b}.", "Any four in that range are fine.", f"Here they are: {picks}."),
    )
    return chance.choice([*_EXAMPLES, *own, *own])


def train_thinking(model, tokenizer, shape, steps=48):
    """Give a ChatML model this shape's template, and merge into it a LoRA that thinks before it answers."""
    tokenizer.chat_template, chance = shape.template(), random.Random(0)
    torch.manual_seed(0)
    tuned = get_peft_model(model, LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"))
    optimiser = torch.optim.AdamW([p for p in tuned.parameters() if p.requires_grad], lr=5e-4)
    for step in range(2 * steps):
        question, thought, answer = _example(chance)
        head = prompt(tokenizer, question, retain_prompts.context(chance.randrange(12), False).system)
        head, tail = (
            tokenizer(text, add_special_tokens=False).input_ids
            for text in (head, shape.thought.format(thought) + answer + "<|im_end|>")
        )
        ids, labels = (torch.tensor([row + tail], device=model.device) for row in (head, [-100] * len(head)))
        tuned(input_ids=ids, labels=labels).loss.backward()
        if step % 2:
            optimiser.step()
            optimiser.zero_grad()
    return tuned.merge_and_unload()


def prompt(tokenizer, question, system=None, **switches):
    messages = [{"role": "system", "content": system}] * bool(system) + [{"role": "user", "content": question}]
    return tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True, **switches)


def reply(model, tokenizer, text, limit=64, end="<|im_end|>"):
    """Plain greedy generation, with none of our code."""
    inputs = tokenizer(text, add_special_tokens=False, return_tensors="pt").to(model.device)
    stop = tokenizer.convert_tokens_to_ids(end)
    output = model.generate(**inputs, max_new_tokens=limit, do_sample=False, eos_token_id=stop, pad_token_id=stop)
    return tokenizer.decode(output[0, inputs.input_ids.shape[1] :]).removesuffix(end)


def served(model, tokenizer, shape, *, thought=None, system=None, end="<|im_end|>", **switches):
    """An `ask` that gives the content which a server would, after a `thought` if one is written for the model."""

    def ask(question):
        written = shape.thought.format(thought) if thought else ""
        said = written + reply(model, tokenizer, prompt(tokenizer, question, system, **switches) + written, end=end)
        return said if switches.get("enable_thinking") is False else shape.parse(said)[1] or ""

    return ask
