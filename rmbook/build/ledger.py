"""Claims as MyST: the box in a chapter, and the tables of the ledger."""

import itertools

from rmbook.build.results import COUNT_NAMES, Results
from rmbook.checks import Check
from rmbook.claims import CORRECTED, NOT_REPRODUCED, PAPERS, VERDICTS, Claim

CITATIONS = dict(
    zip(
        PAPERS,
        ["wang2026", "yu2026", "golmohammadi2023", "singh2021", "negahbani2016"],
        strict=True,
    )
)


def claim_box(claim: Claim) -> str:
    count = len(claim.evidence + claim.corrected)
    lists = [_checks(claim.evidence)]
    if claim.corrected:
        lists = ["As printed", *lists, "As corrected", _checks(claim.corrected)]
    blocks = [
        f"({claim.label})=\n:::::{{div}} claim verdict-{COUNT_NAMES[claim.verdict]}",
        f":::{{div}} claim-head\n**{claim.title}**\n\n[{claim.verdict}](#the-ledger)\n:::",
        claim.statement,
        claim.correction and f"**Correction.** {claim.correction}",
        claim.note and f":::{{div}} claim-note\n{claim.note}\n:::",
        count and f"<details><summary>Evidence: {count} check{'s' * (count > 1)}</summary>",
        *lists,
        count and "</details>",
        ":::::",
    ]
    return "\n\n".join(str(block) for block in blocks if block)


def ledger(results: Results) -> str:
    """A table of counts, then every claim by paper, then our own results."""
    blocks = [_counts_table(results), "## Where we differ", _differences(results)]
    for paper in (*PAPERS, ""):
        rows = [_row(c) for _, c in results.claims.values() if c.paper == paper]
        if rows:
            heading = f"## Paper {paper}" if paper else "## Results of our own"
            source = (
                f"Claims of {{cite:t}}`{CITATIONS[paper]}`." if paper else "No paper states these."
            )
            blocks += [heading, source, "::::{div} ledger", *rows, "::::"]
    return "\n\n".join(blocks)


def _counts_table(results: Results) -> str:
    def row(name: str, paper: str | None) -> str:
        counts = results.counts(paper)
        cells = [counts[COUNT_NAMES[verdict]] for verdict in VERDICTS] + [counts["claims"]]
        return f"| {name} | " + " | ".join(map(str, cells)) + " |"

    header = "| Paper | Reproduced | With a correction | Not reproduced | Illustration | All |"
    rows = [row(paper, paper) for paper in PAPERS]
    return "\n".join([header, "| :-- |" + " --: |" * 5, *rows, row("**All five**", None)])


def _differences(results: Results) -> str:
    lines = []
    for paper, verdict in itertools.product(PAPERS, (NOT_REPRODUCED, CORRECTED)):
        found = [c for _, c in results.claims.values() if (c.paper, c.verdict) == (paper, verdict)]
        if found:
            links = "; ".join(f"[{claim.item}](#{claim.label})" for claim in found)
            lines.append(f"- **Paper {paper}, {verdict}:** {links}.")
    return "\n".join(lines) or "Nowhere."


def _row(claim: Claim) -> str:
    correction = claim.correction and f" **Correction.** {claim.correction}"
    return (
        f":::{{div}} ledger-row verdict-{COUNT_NAMES[claim.verdict]}\n"
        f"[{claim.item}](#{claim.label})\n\n{_badge(claim)}\n\n{claim.statement}{correction}\n:::"
    )


def _badge(claim: Claim) -> str:
    return f"[{claim.verdict}]{{.verdict}}"


def _checks(checks: tuple[Check, ...]) -> str:
    return "\n".join(
        f"- {'[holds]{.check .passed}' if check else '[fails]{.check .failed}'} {check.what}"
        + (f' <span class="check-detail">{check.detail}</span>' if check.detail else "")
        for check in checks
    )
