"""A located network on the terminal."""

import pandas as pd

from fgraph.workflows.cli.output import print_table, say
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.location import Location, solution_of
from fgraph.workflows.locating.solution import Solution
from fgraph.workflows.results import words
from fgraph.workflows.results.scoring import Score

_WHOLE_UP_TO = 200
_WHEN_CUT = 20
_MOST_FINDINGS = 10


def print_location(location: Location, truth: pd.DataFrame | None, positions: bool = True) -> None:
    solution, score = solution_of(location), None if truth is None else location.score(truth)
    if positions:
        _print_positions(solution, score)
    _print_findings(solution)
    _print_summary(solution, score)


def _print_positions(solution: Solution, score: Score | None) -> None:
    count = len(solution.table)
    columns = advice.position_cells(solution, score, count if count <= _WHOLE_UP_TO else _WHEN_CUT)
    print_table(columns, left=("id", "status"))
    if hidden := count - len(columns["id"]):
        say(f"... and {hidden:,} more; --out FILE.csv has them all", "dim")
    say()


def _print_findings(solution: Solution) -> None:
    nodes = advice.doubtful_nodes(solution, _MOST_FINDINGS)
    links = advice.distrusted_links(solution, _MOST_FINDINGS)
    _print_list("Doubtful nodes", nodes, len(solution.estimates.doubtful))
    if nodes and (hint := advice.radio_range_hint(solution)):
        say(hint, "dim")
        say()
    _print_list("Distrusted links", links, int(solution.distrusted.sum()))


def _print_summary(solution: Solution, score: Score | None) -> None:
    say(advice.headline(solution), "bold")
    say(f"Method: {words.route(solution.posterior.diagnostics)}")
    if noise := advice.learned_noise(solution):
        say(f"Learned noise: {', '.join(f'{name} {it[0]}' for name, it in noise.items())}")
    if rows := advice.set_aside(solution):
        say(f"Set aside {rows}")
    if score is not None:
        say(repr(score), "bold")


def _print_list(title: str, findings: list[advice.Finding], total: int) -> None:
    if not findings:
        return
    say(title, "bold")
    for remedy in dict.fromkeys(finding.remedy for finding in findings):
        for finding in (each for each in findings if each.remedy == remedy):
            say(f"  {finding.subject}  {finding.problem}")
        say(f"    {remedy}", "dim")
    if total > len(findings):
        say(f"  ... and {total - len(findings):,} more; --report FILE.html lists more", "dim")
    say()
