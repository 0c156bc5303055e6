"""A located network on the terminal."""

from fgraph.workflows.cli.output import print_table, say
from fgraph.workflows.locating import advice
from fgraph.workflows.locating.location import Location
from fgraph.workflows.results.scoring import Score

_WHOLE_UP_TO = 200
_WHEN_CUT = 20
_MOST_FINDINGS = 10


def print_positions(location: Location, score: Score | None) -> None:
    count = len(location.table)
    columns = advice.position_cells(location, score, count if count <= _WHOLE_UP_TO else _WHEN_CUT)
    print_table(columns, left=("id", "status"))
    if hidden := count - len(columns["id"]):
        say(f"... and {hidden:,} more; --out FILE.csv has them all", "dim")
    say()


def print_findings(location: Location) -> None:
    nodes = advice.doubtful_nodes(location, _MOST_FINDINGS)
    links = advice.distrusted_links(location, _MOST_FINDINGS)
    _print_list("Doubtful nodes", nodes, len(location._estimates.doubtful))
    if nodes and (hint := advice.radio_range_hint(location)):
        say(hint, "dim")
        say()
    _print_list("Distrusted links", links, int(location.links["distrusted"].sum()))


def print_summary(location: Location, score: Score | None) -> None:
    say(advice.headline(location), "bold")
    say(f"Method: {advice.route(location.posterior.diagnostics)}")
    if noise := advice.learned_noise(location):
        say(f"Learned noise: {', '.join(f'{name} {value}' for name, value in noise.items())}")
    if rows := advice.set_aside(location):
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
