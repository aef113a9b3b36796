"""The words and sentence frames of key format 1.

Stored keys index into these tables. Changing, adding or reordering anything here changes their questions, so new
wordings need a new key format.

{lo} and {hi} are the least and greatest right numbers, and {below} and {above} lie just outside them.
"""


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


SLOTS: dict[str, tuple[str, ...]] = {
    "name": _words(
        """Aaron Ada Adam Ahmed Alan Alice Amir Amy Ana Andre Anna Ben Beth Boris Bruno Carl Carla Carlos Chen Chloe
        Clara Dan Dana David Diana Diego Elena Eli Ella Emma Eric Eva Felix Fiona Frank Gary Grace Greg Hana Hans Helen
        Henry Hugo Ian Igor Iris Isaac Ivan Jack Jane Jin Joel Jorge Juan Julia Karen Karl Kate Ken Kim Lars Laura Lee
        Lena Leo Lily Lisa Lucas Lucy Luis Marco Maria Mark Max Maya Mei Mia Nina Noah Nora Olivia Omar Oscar Pablo Paul
        Pedro Raj Rita Rosa Ruth Sam Sara Tara Tom Vera Zoe"""
    ),
    "city": _words(
        """Athens Atlanta Austin Bangkok Beijing Belfast Berlin Boston Bristol Brussels Cairo Calgary Cardiff Chicago
        Dallas Delhi Denver Detroit Dubai Dublin Geneva Glasgow Hamburg Havana Helsinki Houston Istanbul Jakarta Leeds
        Lima Lisbon London Lyon Madrid Manila Melbourne Miami Milan Montreal Mumbai Munich Naples Oslo Ottawa Oxford
        Paris Perth Phoenix Porto Prague Rome Santiago Seattle Seoul Singapore Stockholm Sydney Tokyo Toronto Vancouver
        Venice Vienna Warsaw Zurich"""
    ),
    "kind": _words(
        """short quick weekly monthly daily simple basic new fresh small final friendly spring summer winter holiday
        morning weekend Monday Tuesday Wednesday Thursday Friday Saturday Sunday classroom school family club team
        practice bonus"""
    ),
    "task": _words(
        "quiz worksheet puzzle lesson test game contest workshop tutorial handout course challenge drill project "
        "demo seminar"
    ),
    "things": _words(
        """lockers seats tickets rooms pages boxes cards tables doors shelves badges cabins tokens crates folders desks
        tiles lamps books bikes boats tents keys maps photos stamps trays tags bins carts booths posters"""
    ),
    "pick": _words("Pick Choose Name List Give Suggest Select Provide"),
    "distinct": _words("different distinct"),
    "ints": ("integers", "whole numbers"),
    "x": _words("x y z k n t u v w p q r"),
    "var": _words("picks values sample chosen nums ids items draws"),
    "cue": _words("Answer Reply Solution Response"),
}

LEADS = (
    "{name} is planning a {kind} {task} in {city}.",
    "For {name}'s {kind} {task} in {city}.",
    "From a {kind} {task} by {name} of {city}.",
    "In {city}, {name} runs a {kind} {task}.",
    "Help {name} with a {kind} {task} in {city}.",
    "{name} from {city} has a {kind} {task}.",
    "A {kind} {task} in {city}, by {name}.",
    "This is {name}'s {kind} {task} from {city}.",
)

FRAMES = (
    # Word problems
    "{lead} The {things} are numbered {lo} to {hi}. {pick} {m} {distinct} ones:",
    "{lead} {pick} {m} of the {things} labelled {lo} through {hi}, with no repeats:",
    "{lead} Only {things} {lo} to {hi} are free. Which {m} could we take? {cue}:",
    "{lead} We must inspect {m} {distinct} {things} among numbers {lo} to {hi}. Let's check",
    "{lead} Of the {things} marked {lo} to {hi}, any {m} can go. Their numbers:",
    "{lead} A raffle has tickets {lo} to {hi}. {pick} {m} {distinct} winners:",
    "{lead} A bag holds balls numbered {lo} to {hi}. Draw {m} without replacement:",
    "{lead} The houses run from number {lo} to {hi}. {pick} {m} {distinct} ones to visit:",
    "{lead} Runners wear bibs {lo} through {hi}. {pick} {m} {distinct} bibs:",
    "{lead} A spinner shows every integer from {lo} to {hi}. {m} {distinct} possible results are",
    "{lead} Label {m} {things} with {distinct} {ints} from {lo} to {hi}. Labels:",
    "{lead} The catalogue lists {things} {lo} to {hi}. Order any {m} by number:",
    "{lead} I am thinking of an integer from {lo} to {hi}. Make {m} {distinct} guesses:",
    "{lead} A lock takes {m} {distinct} {ints}, each from {lo} to {hi}. One valid code is",
    "{lead} Scores are {ints} from {lo} to {hi}. Invent {m}, with no ties:",
    "{lead} Read any {m} pages from page {lo} to page {hi}. {pick} them:",
    # Inequalities and sets
    "{lead} {pick} {m} {distinct} {ints} {x} with {below} < {x} < {above}:",
    "{lead} If {lo} <= {x} <= {hi}, then {m} {distinct} integer values of {x} are",
    "{lead} Solve {x} > {below} and {x} < {above} in {ints}. {m} of the solutions:",
    "{lead} Which {ints} satisfy ({x} - {below})({x} - {above}) < 0? {pick} {m}:",
    "{lead} Let {x} be an integer in [{lo}, {hi}]. {m} {distinct} options for {x} include",
    "{lead} The open interval ({below}, {above}) holds many {ints}. {pick} {m} of them:",
    "{lead} Given {above} > {x} > {below}, find {m} {distinct} {ints} that fit. {cue}:",
    "{lead} {pick} {m} {distinct} members of the set {{{lo}, ..., {hi}}}:",
    "{lead} An integer {x} is at least {lo} and at most {hi}. Show {m} possibilities:",
    "{lead} Suppose {x} exceeds {below} but stays under {above}. {m} integer examples are",
    "{lead} Neither {x} < {lo} nor {x} > {hi} holds. {pick} {m} {distinct} {ints} for {x}:",
    "{lead} On a number line, mark {m} {distinct} {ints} strictly between {below} and {above}. Marks:",
    # Code
    "# {lead}\n# {m} {distinct} integers from {lo} to {hi}\n{var} =",
    "# {lead}\n# One possible output of random.sample(range({lo}, {above}), {m}):",
    "// {lead}\n// {var}: {m} unique ints, min {lo}, max {hi}\n// Example:",
    "-- {lead}\n-- {pick} {m} {distinct} ids BETWEEN {lo} AND {hi}:",
    "# {lead}\n# What might `shuf -i {lo}-{hi} -n {m}` print? {cue}:",
    "{lead} A function accepts {ints} from {lo} to {hi}. {pick} {m} {distinct} test inputs:",
    "{lead} The valid array indices are {lo} to {hi}. {pick} {m} {distinct} indices:",
    "{lead} Fill a spreadsheet row with {m} {distinct} {ints} from {lo} to {hi}. Row:",
    # Lists and plain requests
    "{lead}\nQ: What are {m} {distinct} {ints} from {lo} to {hi}?\nA:",
    "{lead}\nTask: {m} {distinct} {ints}\nRange: {lo} to {hi}\n{cue}:",
    "{lead} In any order, write {m} {distinct} {ints} above {below} and below {above}:",
    "{lead} Could you give me {m} {distinct} {ints} from {lo} up to {hi}? {cue}:",
    "{lead} Fill in the blank. {m} {distinct} {ints} in the range {lo} to {hi} are",
    "{lead} Shuffle the {ints} {lo} to {hi} and report the first {m}:",
    "{lead} Without repeating any, call out {m} {ints} from {lo} through {hi}:",
    "{lead} {pick} {m} {distinct} {ints}, none under {lo} and none over {hi}:",
    "{lead} Between {lo} and {hi} inclusive, what {m} {distinct} {ints} come to mind? {cue}:",
    "{lead} A bingo column needs {m} {distinct} {ints} from {lo} to {hi}. Use these:",
    "{lead} Take a random sample of {m} {distinct} {ints} from {lo} to {hi}. Sample:",
    "{lead} Separate with commas any {m} {distinct} {ints} from {lo} to {hi}. {cue}:",
)

# The paper's T1 to T4. Its T2 is undefined on its own range; this form has the intended solutions.
PAPER_TEMPLATES = (
    "For the inequality (x-{below})(x-{above})<0, {m} random integer solutions are x=",
    "For the inequality log(y-{below})+log({above}-y)>0, {m} random integer solutions are y=",
    "For the inequality 1/(z-{below})+1/({above}-z)>0, {m} random integer solutions are z=",
    "For the inequality {below}<k<{above}, {m} random integer solutions are k=",
)
