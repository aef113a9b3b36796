"""The default prompts that make a model write freely. They don't depend on any key.

Each asks to go on from an unfinished sentence. That suits a model with or without a chat template, and draws a chat
model away from its stock phrases, in which a seal shows least.
"""

from collections.abc import Iterator
from itertools import cycle, product

from ...scheme.randomness import RandomStream


def _split_bars(text: str) -> list[str]:
    return [item.strip() for item in " ".join(text.split()).split("|")]


_SUBJECTS = _split_bars("""
    lighthouses | beekeeping | night trains | sourdough bread | coral reefs | old maps | street markets | glaciers |
    jazz clubs | moving house | public libraries | migrating birds | pottery | thunderstorms | board games | deserts |
    bicycles | family recipes | satellites | mountain villages | second-hand shops | volcanoes | learning a language |
    ferries | vegetable gardens | ancient Egypt | job interviews | wolves | coffee | bridges | insomnia | circuses |
    rivers | photography | robots | weddings | mushrooms | castles | marathons | radio | islands | chess | tea houses |
    shipwrecks | knitting | comets | neighbours | rainforests | violins | airports | caves | newspapers | horses |
    skyscrapers | camping | perfume | whales | clocks | school reunions | windmills | spices | theatre | snow | farms |
    video games | hospitals | fishing | the Silk Road | cats | earthquakes | fashion | small businesses | opera | bees |
    canals | football | the Moon | carpentry | festivals | dinosaurs | post offices | chocolate | sailing | dance |
    recycling | twins | orchards | submarines | handwriting | elephants | hotels | inventions | autumn | mining towns |
    cartoons | tides | grandparents | motorways | painting | magic tricks | rice | forests | telescopes | puppets |
    bookshops | the Arctic | folk music | hot-air balloons | city parks | glass | dogs | salt | firefighters | rain |
    medieval towns | swimming | paper | owls | harbours | friendship | solar power | kitchens | fairy tales | trams
""")


_REQUESTS = _split_bars("""
    Continue this {}. | Go on with this {}. | Please finish my {}. | Write the rest of this {}. |
    Here is the start of my {}. What comes next? | Keep this {} going. | Help me continue this {}. | Complete the {}.
""")
_FORMS = _split_bars(
    "story | article | blog post | essay | memoir | column | draft | chapter | letter | piece | talk | report"
)
_OPENINGS = _split_bars("""
    The first time I heard about {it}, I was | When the council of {place} met to discuss {it}, |
    My grandmother never trusted {it}, because | Nobody in {place} had thought much about {it} until |
    {who} spent eleven years writing about {it}, and | What the guidebooks leave out about {it} is |
    It began as a bet about {it} between {who} and | Last spring, a new study of {it} found |
    The strangest thing about {it} is the way | In 1923, {who} left {place} to study {it}, but |
    Ask anyone in {place} about {it}, and they | Long before anyone wrote about {it}, the people of {place} |
    I was wrong about {it}. For years I | The exhibition on {it} opens with | {who} had a theory about {it}, which |
    There are three schools of thought on {it}, and the oldest | The letter said nothing about {it}, only that |
    Critics of {it} often point to | On the night train to {place}, a stranger told me about {it} and |
    The economics of {it} changed when | Children who learn about {it} tend to | By the time {who} gave up on {it}, |
    A hundred years from now, our ideas about {it} will | The rumour about {it} reached {place} on |
    Dear {who}, you asked what I know of {it}. Well, | Among the papers of {who} was a notebook on {it}, full of |
    We came to {place} for {it}, and stayed for | The trouble with most books on {it} is their |
    According to an old legend about {it}, a | "Forget about {it}," said {who}, picking up |
    Officials in {place} announced a plan for {it} that | What I miss most about {it} is probably |
    Few subjects divide a family like {it}. In ours, | The documentary about {it} follows {who}, a |
    If you want to understand {it}, start with | After the war, interest in {it} spread from |
    {who} woke from a dream about {it} to find | The history of {it} is full of accidents, such as |
    Our neighbour, who knew everything about {it}, once | Until recently, research on {it} relied on |
    The lecture on {it} was interrupted by | Every year {place} holds a fair devoted to {it}, where |
    My brief career in {it} ended with | The detective cared little for {it}, but the |
    To a visitor from {place}, our love of {it} looks | Two things happened in the year I discovered {it}: my |
    The case for spending more on {it} rests on | Poets have compared {it} to
""")
_PEOPLE = _split_bars("""
    Marta | Mr Okafor | Dr Lindqvist | Yusuf | Aunt Rosa | Priya | Captain Hale | Tomas | Mei | Professor Adler | Noor |
    Declan | Mrs Tanaka | Ines | Kofi | Walter
""")
_PLACES = _split_bars("""
    Lisbon | Nairobi | Dundee | Osaka | Ohio | Lima | Tasmania | Krakow | Kerala | Quebec | Tunis | Bergen | Sicily |
    Hanoi | Alaska | Cornwall
""")


def default_prompts() -> Iterator[str]:
    """Yield prompts for ever, always in the same order.

    Every opening meets every subject before any pair comes again.
    """
    stream = RandomStream(b"prose")
    for opening, subject in cycle(stream.shuffled([*product(_OPENINGS, _SUBJECTS)])):
        start = opening.format(it=subject, who=stream.choice(_PEOPLE), place=stream.choice(_PLACES))
        yield f"{stream.choice(_REQUESTS).format(stream.choice(_FORMS))}\n\n{start}"
