"""Large inputs work up to the stated limits, and are refused beyond them."""

from random import Random

import pytest

from prism_safe.language.syntax.source import MAX_FILE_BYTES, Source
from prism_safe.support.errors import Error
from prism_safe.support.resources import MODELS
from tests.language.texts import answers, program, refusal, space, walker


def formulas(step, count):
    return "formula f0 = x;" + "".join(f"formula f{n + 1} = {step.format(f=f'f{n}')};" for n in range(count))


@pytest.mark.parametrize(
    ("guard", "rest"),
    [
        (" | ".join(f"x={-n}" for n in range(1500)), ""),
        ("".join(f"x={n + 1} ? false : " for n in range(1000)) + "true", ""),
        ("(" * 5000 + "x=0" + ")" * 5000, ""),
        ("(" * 1000 + "x" + "+0)" * 1000 + "=0", ""),
        ("!" * 198 + "(x=0)", ""),
        ("mod(" * 190 + "x" + ", 7)" * 190 + "=0", ""),
        ("f1500=1500", formulas("{f} + 1", 1500)),
    ],
    ids=["alternatives", "cases", "parentheses", "nested sum", "negations", "nested mod", "formula chain"],
)
def test_long_and_deep_expressions_are_read(guard, rest):
    assert space(walker(f"[] {guard} -> (x'=1);", rest)).variables["x"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("guard", "rest", "cause"),
    [
        ("!" * 5000 + "(x=0)", "", "nested more than 200 deep"),
        ("f300=0", formulas("-{f}", 300), "nested more than 200 deep"),
        ("f60=0", formulas("{f} * {f}", 60), "more than 1,000,000 terms"),
        ("f18=0 -> true; [] " * 50 + "true", formulas("{f} * {f}", 18), "more than 10,000,000 terms"),
    ],
    ids=["negations", "formula chain", "doubling formulas", "many large commands"],
)
def test_expressions_beyond_the_limits_are_refused(guard, rest, cause):
    assert cause in refusal(program, walker(f"[] {guard} -> true;", rest))


def test_exact_constants_do_not_grow_without_bound():
    squares = "".join(f"const double p{n + 1} = p{n} * p{n};" for n in range(80))
    assert answers(walker(rest=f"const double p0 = 0.999; {squares}"), "p80") == [0]


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    path = tmp_path / "large.prism"
    path.write_bytes(b" " * (MAX_FILE_BYTES + 1))
    assert "larger than the limit of 64 MiB" in refusal(Source.read, path)


def mutated(text, random):
    words = text.replace("(", " ( ").replace(")", " ) ").replace(";", " ; ").replace("\n", " \n ").split(" ")
    strays = ["0", "-1", "1e308", "0.5", "/0", "true", '"goal"', "'", "[", "mod(", "init", "\x00", "é", "^99"]
    for _ in range(random.randint(1, 2)):
        place = random.choice([index for index, word in enumerate(words) if word.strip()])
        words[place] = random.choice(
            ["", random.choice(words), random.choice(strays), words[place] + random.choice(strays)]
        )
    return " ".join(words)


@pytest.mark.parametrize("name", ["conflict", "ladder", "follow_line"])
def test_mutated_files_give_a_result_or_a_located_error(name):
    model, props = ((MODELS / f"{name}.{suffix}").read_text() for suffix in ("prism", "props"))
    random, messages, results = Random(name), [], 0
    for _ in range(120):
        texts = (mutated(model, random), props) if random.random() < 0.7 else (model, mutated(props, random))
        try:
            answers(*texts, max_states=2000)
            results += 1
        except Error as error:
            messages.append(str(error))
    assert results > 0
    assert messages
    assert [message for message in messages if not message.startswith(("m:", "properties:"))] == []
