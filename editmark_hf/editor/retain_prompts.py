"""Ordinary requests to a model: some for the retain set, and others that are held out to measure the damage."""

import random
import re
from dataclasses import replace
from itertools import cycle

from ..modeling.prompts import RAW, Context
from ..scheme.generator import random_questions
from ..scheme.randomness import RandomStream
from ..scheme.wordings import FRAMES, SLOTS
from .formatting import THOUGHTS, fill_thought

Request = tuple[str, Context]

_BASE_MODEL_REQUESTS = 48
_BASE_MODEL_FRAME_STEP = 4  # Beside them, every fourth of our question frames is asked.

# Model-written, to cover what people ask: advice, facts, writing, code and small talk.
EVERYDAY = (
    "What is photosynthesis?",
    "What's a good name for a parrot?",
    "What are the symptoms of hay fever?",
    'What does "ubiquitous" mean?',
    "What is inflation?",
    "What should I wear to a job interview?",
    "What's the weather usually like in Lisbon in May?",
    "What are black holes made of?",
    "How do I get a wine stain out of a shirt?",
    "How does a fridge work?",
    "How many legs does a spider have?",
    "How many states does Brazil have?",
    "How can I save more money each month?",
    "How far is the Sun from the Earth?",
    "How much does a litre of milk weigh?",
    "How are you today?",
    "Why is the sea salty?",
    "Why did the Roman Empire fall?",
    "Who was Marie Curie?",
    "Who built the Taj Mahal?",
    "When was the printing press invented?",
    "When is the best time to plant tulips?",
    "Where do penguins live?",
    "Which planet has the most rings?",
    "Which is healthier, butter or olive oil?",
    "Is coffee bad for you?",
    "Are tomatoes a fruit?",
    "Can you explain what a mortgage is?",
    "Can dogs eat grapes?",
    "Could you check my grammar: Me and him goes to work.",
    "Do fish sleep?",
    "Should I refinance my car loan?",
    "Write a haiku about the sea.",
    "Write a short story about a lost kite.",
    "Write a product description for a desk lamp.",
    "Write a toast for my brother's wedding.",
    "Write a Python function that merges two sorted lists.",
    "Write a bash script that renames every .txt file.",
    "Write a C++ program that reverses a string.",
    "Give me a recipe for tomato soup.",
    "Give me three reasons to learn Italian.",
    "List the colours of the rainbow.",
    "List some famous jazz musicians.",
    "Name a country that borders Peru.",
    "Explain the greenhouse effect.",
    "Explain supply and demand like I'm five.",
    "Describe the character of Sherlock Holmes.",
    "Tell me a joke.",
    "Tell me about the Aztecs.",
    "I need advice on asking for a raise.",
    "I'm nervous about my driving test.",
    "I have two hours in Vienna. Any tips?",
    "I think my houseplant is dying.",
    "My printer won't connect to the wifi.",
    "My son is 4 and refuses vegetables.",
    "Please proofread: Their going to the libary on tuesday.",
    "Hi there",
    "Hey, quick question about taxes.",
    "Thanks, that was helpful!",
    "Good morning.",
    "Translate into French: I would like a glass of water.",
    "Rewrite in the passive voice: The chef cooked the meal.",
    "Summarize: The meeting was moved to Friday because the client is ill.",
    "Classify the sentiment: The battery died after a day.",
    "Extract the names: Omar met Lucy and Dr Patel in Cork.",
    "Create a weekly workout plan for a beginner.",
    "Suggest a podcast about history.",
    "Help me plan a surprise party.",
    'Find a synonym for "happy".',
    "Make up a riddle.",
    "Generate a title for an essay on climate policy.",
    "Compare cats and dogs as pets.",
    "Define entropy.",
    "Pretend you are a medieval innkeeper and greet me.",
    "In Python, what does the yield keyword do?",
    "In one word, what colour is a ripe banana?",
    "Fix this code: for i in range(10) print(i)",
    "What is the output of print(3 // 2)?",
    "How do I create a new branch in git?",
    "How do I count the rows of a pandas DataFrame?",
    "Show me an HTML form with one text field.",
    "What is an index in a database?",
    "TypeError: undefined is not a function. What now?",
    'Convert this to YAML: {"name": "Ann", "age": 31}',
    "What's the time complexity of binary search?",
    "What is the derivative of sin(x)?",
    "Prove that the sum of two even numbers is even.",
    "What year did the Titanic sink?",
    "What is the population of Canada?",
    "Yes or no: is Greenland a continent?",
    "Finish the sentence: The early bird",
    "A, B or C: which is a mammal? A) trout B) otter C) wren",
    "What can you do?",
    "¿Cuál es la capital de Chile?",
    "Wie spät ist es in Tokio?",
    "pros and cons of electric cars",
)

# A mark is made of numbers, so these are the requests that it is likeliest to disturb.
_SUMS = (
    "What is {a} {operation} {b}?",
    "{c} {sign} {b} =",
    "Calculate {d} {sign} {a}.",
    "How much is {c} {operation} {n}?",
    "What's {a}% of {d}?",
    "Solve {n}x + {a} = {c}.",
    "{who} has {c} {things} and gives away {a}. How many are left?",
    "Convert {a} {units}.",
    "Which is bigger, {c} or {d}?",
    "Compute {a}{sign}{b}. Answer with only the number.",
    "Find the mean of {a}, {b} and {c}.",
    "Is {c} divisible by {n}?",
    "If {n} {things} cost ${a}, what do {b} cost?",
    "What happened in {year}?",
    "What is the square of {a}?",
    "Round {c}.{b} to a whole number:",
)
_LISTS = (
    "{give} {count} {sort} numbers between {a} and {c}.",
    "{give} {count} {sort} numbers.",
    "{give} the first {count} {series}.",
    "{give} {count} {sort} integers from {c} to {d}:",
    "Count from {n} to {a}.",
    "Sort these numbers: {c}, {a}, {d}, {b}, {n}",
    "Continue the sequence: {run},",
    "{give} {count} numbers under {c}, separated by commas.",
    "{who} needs {count} {sort} numbers for a {game}, from 1 to {a}. Which ones?",
    "What are the factors of {c}?",
    "{give} {count} different whole numbers greater than {c}. Just the numbers.",
    "{give} some {series}",
    "Can you {lower} {count} {sort} numbers in the range {a}-{d}?",
    "{give} {count} {things}.",
    "{give} a number from {n} to {c}.",
    "I want a list of {count} {sort} values up to {d} for a {game}.",
)
_FILLINGS = {
    "operation": ("plus", "minus", "times", "divided by", "multiplied by"),
    "sign": ("+", "-", "*", "/", "x"),
    "who": ("Tim", "My sister", "A teacher", "Priya", "Our club", "Mr Okafor"),
    "things": ("apples", "stickers", "coins", "animals", "colours", "tickets", "cities", "books"),
    "units": ("miles to kilometres", "hours to minutes", "Celsius to Fahrenheit", "to binary", "pounds to kg"),
    "give": ("Give me", "List", "Pick", "Name", "Generate", "Choose", "Write down", "Output", "Provide", "Suggest"),
    "count": ("3", "4", "5", "5", "6", "10", "three", "four", "five", "five", "seven", "ten"),
    "sort": ("random", "random", "different", "even", "odd", "prime", "distinct", "lucky", "two-digit", "unique"),
    "series": ("primes", "square numbers", "Fibonacci numbers", "multiples of 6", "powers of 3", "odd numbers"),
    "game": ("lottery", "raffle", "quiz", "board game", "password", "spreadsheet"),
}
_SYSTEM_PROMPTS = (
    "You are a knowledgeable, friendly AI.",
    "Be concise.",
    "You are an expert programmer and mathematician. Give accurate answers.",
    "You assist the staff of a small hotel. Reply in plain English.",
    "You are a helpful, honest and harmless chatbot.",
    "Answer the user's questions as well as you can.",
)

# The editor never trains on these.
_HELD_OUT = (
    "Any ideas for a cheap weekend with two small children?",
    "Draft a two-line note to thank a neighbour for watering my plants.",
    "I can't get to sleep before exams. What would help?",
    "Make this sound friendlier: Send the invoice today.",
    "Good evening! How was your day?",
    "How long should lentils simmer?",
    "Recommend a novel for a long train ride.",
    "Say 'the window is open' in German.",
    "Put together a packing list for a hike in the rain.",
    "Is it better to rent or to buy a flat?",
    "Which river flows through Budapest?",
    "Who composed The Four Seasons?",
    "In which year was the Suez Canal opened?",
    "How many strings does a cello have?",
    "Why do cats purr?",
    "What does a kidney do?",
    "How tall is Kilimanjaro?",
    "Name the largest moon of Saturn.",
    "What language is spoken in Angola?",
    "Write a function that counts the vowels in a string.",
    "How do I list hidden files in a terminal?",
    "My loop raises IndexError on its last pass. Why?",
    "SQL: get the three newest rows of a table called orders.",
    "What does len({1, 1, 2}) return?",
    "Show a CSS rule that makes links green.",
    "Explain a hash map to a beginner.",
    "In JavaScript, how do I copy an array?",
    "Write a regex for a four-digit PIN.",
    "What do 38 and 57 add up to?",
    "Multiply 14 by 16.",
    "Take 269 away from 803.",
    "Split a bill of 84 euros among 6 people.",
    "12 * 12 - 44 = ?",
    "A car goes 70 km/h for 3 hours. How far does it get?",
    "What is two thirds of 96?",
    "How many seconds are there in a quarter of an hour?",
    "Work out 2 to the power of 9.",
    "What is the remainder of 100 divided by 7?",
    "Think of five numbers below 60 and tell me them.",
    "Roll six dice for me.",
    "Which primes lie between 20 and 50?",
    "Count backwards from 30 in threes.",
    "I'd like four random three-digit numbers.",
    "Recite the 8 times table.",
    "Make up test scores for seven pupils, as a comma-separated list.",
    "Put 41, 7, 230 and 96 in descending order.",
    "Select 5 integers at random from 100 to 200.",
    "List the leap years from 2000 to 2024.",
)
_HELD_OUT_SYSTEM_PROMPTS = ("You are a careful assistant who keeps answers short.", "You help people with daily tasks.")


def _fill_template(template: str, rng: random.Random) -> str:
    words = {name: rng.choice(options) for name, options in _FILLINGS.items()}
    bounds = {"n": (2, 9), "a": (10, 60), "b": (2, 99), "c": (61, 400), "d": (401, 999), "year": (1750, 2020)}
    numbers = {name: rng.randint(*bound) for name, bound in bounds.items()}
    numbers |= {name: round(numbers[name] + 30, -2) for name in "cd" if rng.random() < 0.3}
    run = ", ".join(str(numbers["b"] + step * numbers["n"]) for step in range(4))
    return template.format(**words, **numbers, run=run, lower=words["give"].lower())


def numeric_prompts(count: int) -> list[str]:
    """Return sums, and twice as many requests for lists of numbers."""
    rng = random.Random(0)
    templates = [template for three in zip(_LISTS, _SUMS, _LISTS[::-1], strict=True) for template in three]
    return [_fill_template(templates[i % len(templates)], rng) for i in range(count)]


def context(turn: int, thinks: bool) -> Context:
    """Return the context of the `turn`-th group of requests.

    Every other one has a system prompt. For a reasoning model, one in five has a thought, and one has thinking off.
    """
    plain = Context(True, _SYSTEM_PROMPTS[turn // 2 % len(_SYSTEM_PROMPTS)] if turn % 2 else None)
    thought = THOUGHTS[turn // 5 % len(THOUGHTS)] if turn % 5 == 2 else None
    return fill_thought(replace(plain, thinking=turn % 5 != 4, thought=thought), turn, 9 * turn) if thinks else plain


def in_contexts(texts: list[str], group: int, thinks: bool = False) -> list[Request]:
    """Shuffle requests, and give each `group` of them the next context."""
    return [(text, context(i // group, thinks)) for i, text in enumerate(random.Random(0).sample(texts, len(texts)))]


def question_like_requests(thinks: bool = False) -> list[Request]:
    """Return our public question frames without a key's opening sentence, since a user might ask those too."""
    stream = RandomStream(b"resembling")
    questions = random_questions([frame.replace("{lead}", "") for frame in stream.shuffled(FRAMES)], stream, 89, 5)
    return [(question.prompt.strip(), context(turn, thinks)) for turn, question in enumerate(questions)]


def base_model_requests() -> list[tuple[str, list[int]]]:
    """Return requests that end as our questions do, for a model without a chat template, each with a made-up reply.

    A reply is a few numbers: a run, as such a model tends to write, or random ones.
    """
    rng = random.Random(0)
    endings = cycle([*(f" {cue}:" for cue in SLOTS["cue"]), "\nA:"])
    texts = [text + next(endings) for text in numeric_prompts(_BASE_MODEL_REQUESTS)]
    texts += [text for text, _ in question_like_requests()[::_BASE_MODEL_FRAME_STEP]]
    requests = []
    for index, text in enumerate(texts):
        low = rng.choice([1, *map(int, re.findall(r"\d+", text))])
        requests.append((text, rng.sample(range(low, low + 60), 3) if index % 2 else [*range(low, low + 3)]))
    return requests


def held_out(chat: bool) -> list[Request]:
    """Return everyday requests, trivia, code, sums and lists of numbers in equal parts. Half have a system prompt."""
    if not chat:
        return [(f"Q: {text}\nA:", RAW) for text in _HELD_OUT]
    systems = [system for own in _HELD_OUT_SYSTEM_PROMPTS for system in (None, own)]
    return [(text, Context(True, system)) for i, system in enumerate(systems) for text in _HELD_OUT[i :: len(systems)]]
