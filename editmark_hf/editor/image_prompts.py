"""Images for the retain set, and requests about them. They are drawn here, so that the package ships no pictures."""

import random
from typing import Any

import numpy

from .retain_prompts import EVERYDAY

REQUESTS = (
    "Describe this image.",
    "How many objects are there?",
    "What is the main colour?",
    "Transcribe the text.",
    "Write a caption for it.",
    "What number is shown?",
    "Is this a photograph? Answer yes or no.",
    "What is going on here?",
    "Which value is the highest?",
    "List what you see.",
    "Where was this taken?",
    "Summarise this page briefly.",
    "What year is it from?",
    "What is in the top left corner?",
    "Count the people.",
    "Explain this chart in detail.",
    "Give me a few keywords for this picture.",
    "What is the total?",
    "What animal is this?",
    "Convert it to Markdown.",
    "Is anything unusual about it?",
    "Pick the best title:\nA. Summer\nB. Sales\nC. Night\nAnswer with the letter.",
    "Read out all the numbers.",
    "Tell me a story about it.",
)
HELD_OUT_REQUESTS = (
    "What does this picture show?",
    "What does it say?",
    "How many shapes can you find?",
    "Can you describe the background?",
    "What is the first figure in it?",
    "Would this make a good poster?",
)
_SIZE = 448


def _colour(rng: random.Random, low: int = 0, high: int = 255) -> tuple[int, ...]:
    return tuple(rng.randint(low, high) for _ in range(3))


def _texture(rng: random.Random) -> Any:
    """Return coloured noise whose amplitude falls with frequency, as a photograph's does."""
    from PIL import Image

    noise = numpy.random.default_rng(rng.getrandbits(32))
    frequencies = numpy.hypot(*numpy.meshgrid(*[numpy.fft.fftfreq(_SIZE)] * 2)) + 1 / _SIZE
    spectra = numpy.fft.fft2(noise.normal(size=(3, _SIZE, _SIZE))) / frequencies ** rng.uniform(1.1, 1.8)
    layers = numpy.fft.ifft2(spectra).real.transpose(1, 2, 0)
    layers = (layers - layers.mean((0, 1))) / layers.std()
    pixels = numpy.array(_colour(rng, 60, 190)) + 40 * layers[..., :1] + 15 * layers
    return Image.fromarray(pixels.clip(0, 255).astype(numpy.uint8))


def _scene(rng: random.Random, image: Any, draw: Any) -> None:
    """Draw textured things in front of a sky and a ground."""
    from PIL import Image, ImageDraw, ImageFilter

    image.paste(_texture(rng))
    image.paste(_texture(rng), (0, rng.randint(_SIZE // 3, 3 * _SIZE // 4)))
    for _ in range(rng.randint(1, 7)):
        mask = Image.new("L", image.size)
        centre = (rng.randrange(_SIZE), rng.randrange(_SIZE), rng.randint(30, 130))
        ImageDraw.Draw(mask).regular_polygon(centre, rng.choice((3, 4, 6, 40)), rng.randrange(90), fill=255)
        image.paste(_texture(rng), mask=mask.filter(ImageFilter.GaussianBlur(rng.uniform(0, 5))))


def _shapes(rng: random.Random, image: Any, draw: Any) -> None:
    for _ in range(rng.randint(1, 6)):
        centre = (rng.randint(60, _SIZE - 60), rng.randint(60, _SIZE - 60), rng.randint(25, 70))
        draw.regular_polygon(centre, rng.choice((3, 4, 5, 40)), fill=_colour(rng))


def _page(rng: random.Random, image: Any, draw: Any) -> None:
    """Draw a window with a title bar and lines of text, light or dark."""
    dark = rng.random() < 0.4
    if dark:
        draw.rectangle((0, 0, _SIZE, _SIZE), _colour(rng, 10, 40))
    draw.rectangle((0, 0, _SIZE, 36), _colour(rng, 60, 200))
    size = rng.randint(13, 26)
    for top in range(50, _SIZE - size, 2 * size):
        draw.text((14, top), rng.choice(EVERYDAY).partition("\n")[0], "white" if dark else "black", font_size=size)


def _table(rng: random.Random, image: Any, draw: Any) -> None:
    for top in range(20, _SIZE - 40, 48):
        draw.line((10, top, _SIZE - 10, top), "grey")
        draw.text((16, top + 12), rng.choice(rng.choice(EVERYDAY).split()), "black", font_size=22)
        for left in (200, 320):
            draw.text((left, top + 12), str(rng.randrange(10 ** rng.randint(1, 4))), "black", font_size=22)


def _chart(rng: random.Random, image: Any, draw: Any) -> None:
    colour = _colour(rng, 0, 200)
    draw.line((30, 20, 30, 400, _SIZE - 10, 400), "black", 2)
    for index, left in enumerate(range(50, _SIZE - 60, rng.randint(60, 100))):
        value = rng.randint(5, 90)
        draw.rectangle((left, 400 - 4 * value, left + 44, 400), colour)
        draw.text((left + 10, 378 - 4 * value), str(value), "black", font_size=18)
        draw.text((left, 408), str(2015 + index), "black", font_size=18)


_KINDS = (_scene, _page, _chart, _scene, _table, _shapes)


def draw_image(index: int) -> Any:
    """Return a PIL image that depends only on its index: a scene, a page, a chart, a table or some shapes."""
    from PIL import Image, ImageDraw

    rng = random.Random(index)
    image = Image.new("RGB", (_SIZE, _SIZE), _colour(rng, 235, 255))
    _KINDS[index % len(_KINDS)](rng, image, ImageDraw.Draw(image))
    return image
