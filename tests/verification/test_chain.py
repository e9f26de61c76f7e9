"""Chains whose risk is known from symmetry, and on which doubles alone cannot give the verdict."""

import json

import pytest

from prism_safe import LimitReached, verify
from tests.surface import from_text

GRID = """mdp module m x : [0..30] init 10; y : [0..29];
  [] x>0 & x<30 -> 1/4:(x'=x-1) + 1/4:(x'=x+1) + 1/4:(y'=mod(y+1,30)) + 1/4:(y'=max(y-1,0));
  [] x=0 | x=30 -> true;
endmodule label "bad" = x=30;"""
UNEVEN = """mdp module m x : [0..30] init 15; y : [0..29];
  [] x>0 & x<30 -> 0.23:(x'=x-1) + 0.23:(x'=x+1) + 0.2:(y'=mod(y+1,30)) + 0.34:(y'=max(y-1,0));
  [] x=0 | x=30 -> true;
endmodule label "bad" = x=30 & y<7 | x=0 & y>=7;"""
SLOW = """mdp module m x : [0..3];
  [] x=0 -> 1e-20:(x'=2) + 2e-20:(x'=3) + (1-3e-20):(x'=1);
  [] x=1 -> (x'=0);
  [] x>1 -> true;
endmodule label "bad" = x=2;"""
LONG = """mdp module m x : [0..3000] init 1000;
  [] x>0 & x<3000 -> 1/2:(x'=x-1) + 1/2:(x'=x+1);
  [] x=0 | x=3000 -> true;
endmodule label "bad" = x=3000;"""


def only_scheduler(problem, folder):
    model = problem.model
    entries = [
        {"s": model.valuation(s), "m": 0, "c": [{"index": s, "prob": 1}]} for s in range(model.mdp.states)
    ]
    (path := folder / "chain.json").write_text(json.dumps(entries))
    return path


@pytest.mark.parametrize(
    ("text", "risk"), [(GRID, "1/3"), (UNEVEN, "1/2"), (SLOW, "1/3"), (LONG, "1/3")], ids=range(4)
)
@pytest.mark.parametrize(
    ("bound", "confirmed"), [("<={}", True), ("<{}", False), ("<={}-1e-100", False), ("<{}+1e-100", True)]
)
def test_ties_and_near_ties(tmp_path, text, risk, bound, confirmed):
    problem = from_text(text, f'P{bound.format(risk)} [ F "bad" ]')
    assert bool(verify(only_scheduler(problem, tmp_path), problem)) is confirmed


def test_the_time_limit_holds(tmp_path):
    problem = from_text(GRID, 'P<=1/3 [ F "bad" ]')
    with pytest.raises(LimitReached):
        verify(only_scheduler(problem, tmp_path), problem, timeout=0)
