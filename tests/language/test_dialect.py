"""One file for each way in which PRISM and Storm read a model differently."""

import re
from pathlib import Path

import pytest

from tests.language.texts import answers, refusal

FILES = sorted((Path(__file__).parents[1] / "data" / "dialect").glob("*.prism"))


def test_all_files_are_there():
    assert len(FILES) == 61


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_file_is_read_as_it_expects(path):
    text = path.read_text()
    expectations = re.findall(r"// EXPECT: (.*)", text)
    if line := re.fullmatch(r"error at line (\d+)", expectations[0]):
        question = "Rmax=? [ C<=1 ]" if "endrewards" in text else "true"
        assert refusal(answers, text, question).startswith(f"m:{line[1]}:")
    else:
        properties, _, values = zip(*(item.rpartition(" = ") for item in expectations), strict=True)
        assert answers(text, *properties) == pytest.approx([float(value) for value in values])
