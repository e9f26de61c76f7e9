import pytest

import prism_safe
from prism_safe.api.comparison import StormAnswer, explain
from tests.surface import trap


@pytest.mark.parametrize(
    ("value", "outcome", "note"),
    [
        (2.2, "value", None),
        (2.20005, "value", "within Storm's precision"),
        (2.3, "value", "above the proven cost"),
        (2.1, "value", "beyond our proven bound"),
        (None, "infeasible", "ours is checked exactly"),
        (None, "timeout", "no answer in 30 s"),
        (None, "failure", "failed"),
    ],
)
def test_each_answer_of_storms_gets_its_own_explanation(value, outcome, note):
    problem = trap("conflict", 0.3)
    result = prism_safe.solve(problem, randomized=True, gap=1e-6)
    given = explain(problem, result, StormAnswer(value, 1.0, outcome), 30, restricted=False)
    assert given is None if note is None else note in given
